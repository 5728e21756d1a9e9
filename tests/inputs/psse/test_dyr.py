import pytest

from jaxdrsc import StudyError
from jaxdrsc.inputs.psse.dyr import with_dynamics
from jaxdrsc.study.network import Generator

MACHINE = Generator(7, "A1", 80, 100, 0, 50, 120, x_source_pu=0.3)
ROUND = "7 0.03 0.7 0.05 4.5 0 1.8 1.7 0.3 0.5 0.22 0.15 0.1 0.4"
SALIENT = "5 0.05 0.06 3.5 0 1.0 0.7 0.3 0.24 0.15 0.1 0.4"


def described(text, notes=None):
    return with_dynamics([MACHINE], "a.dyr", text, [] if notes is None else notes)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"7 'GENROU' A1 {ROUND} /", ("sg", 0.22, 4.5)),
        (f"7,'genroe','a1 ',{ROUND.replace(' ', ',')}/ it's a remark 1 2", ("sg", 0.22, 4.5)),
        ("// old\n@! head\n7 GENSAL A1\n" + SALIENT.replace(" ", "\n") + "\n/", ("sg", 0.24, 3.5)),
        (f"7 'GENTPJ1' A1 {ROUND.replace('0.22', '0.22 0.23')} 0.1 /", ("sg", 0.22, 4.5)),
        ("7 'SEXS' A1 0.1 10 100 0.1 0 4 /\n7 'GENCLS' A1 6.0D0 0 /", ("sg", 0.3, 6)),
        ("7 'REGCA1' A1 1 0.02 10 /", ("gfl", 0.3, None)),
        ("7 'USRMDL' A1 'REGCAU1' 101 1 1 14 3 4 1 0.02 /", ("gfl", 0.3, None)),
        ("7 'WT4G1' A1 0.02 /", ("gfl", 0.3, None)),
        (f"7 'GENQEC' A1 1 {ROUND.replace('0.22', '0.22 0.23')} 0.1 /", ("sg", 0.22, 4.5)),
        (f"7 'GENQEC' A1 {ROUND.replace('0.22', '0.22 0.23')} 0 0 0 0.1 1 /", ("sg", 0.22, 4.5)),
        (f"7 'GENTPJ' A1 {ROUND.replace('0.22', '0.22 0.23')} 0.1 /", ("sg", 0.22, 4.5)),
        *(
            (f"7 '{name}' A1 1 /", ("gfl", 0.3, None))
            for name in ("DERA1", "CBEST", "WT1G1", "WT2G1", "REECA1")
        ),
        ("7 'USRMDL' A1 'GEWTG2' 1 1 4 18 3 5 0 /", ("gfl", 0.3, None)),
        ("7 'CLODBL' A1 1 2 /", ("", 0.3, None)),
        ("7 'REGFMA1' A1 0.01 /", ("gfm", 0.3, None)),
    ],
)
def test_models(text, expected):
    found = described(text)
    assert (found.kind, found.x_source_pu, found.inertia_s) == expected


def test_strays_and_unknown_models_are_named():
    notes = []
    found = described(f"7 'GENNEW' A1 1 2 /\n7 'GENROU' 2 {ROUND} /", notes)
    assert (found.kind, found.doubt) == ("", "GENNEW")
    assert "line 2 (GENROU at bus 7 '2')" in notes[0]
    assert "bus 7 'A1' (GENNEW on line 1)" in notes[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"7 'GENROU' A1 {SALIENT} /", "line 1 .*12 values where 14"),
        (f"\n7 'GENROU' A1 {ROUND}", "line 2: .*cut short"),
        (f"7 'SEXS' A1 1 2\n7 'GENROU' A1 {ROUND} /", "line 1 .*runs on"),
        (f"7 'GENROU' A1 {ROUND} /\n7 'GENSAL' A1 {SALIENT} /", "line 2 .*already has GENROU"),
        (f"7 'GENROU' A1 {ROUND.replace('0.22', '0')} /", "X″d is 0"),
        ("", "no records"),
    ],
)
def test_a_fault_is_named_with_its_line(text, message):
    with pytest.raises(StudyError, match=message):
        described(text)


def test_round_rotors_and_salient_poles_give_their_machine_data():
    assert dict(described(f"7 'GENROU' A1 {ROUND} /").machine) == {
        **{"td1_s": 7, "td2_s": 0.03, "tq1_s": 0.7, "tq2_s": 0.05, "xd_pu": 1.8, "xq_pu": 1.7},
        **{"xd1_pu": 0.3, "xq1_pu": 0.5, "xd2_pu": 0.22, "xq2_pu": 0.22, "xl_pu": 0.15},
    }
    assert dict(described(f"7 'GENSAL' A1 {SALIENT} /").machine) == {
        **{"td1_s": 5, "td2_s": 0.05, "tq2_s": 0.06, "xd_pu": 1.0, "xq_pu": 0.7, "xd1_pu": 0.3},
        **{"xq1_pu": 0.7, "xd2_pu": 0.24, "xq2_pu": 0.24, "xl_pu": 0.15},
    }
    general = ROUND.replace("0.22", "0.22 0.23")
    assert dict(described(f"7 'GENQEC' A1 1 {general} 0.1 /").machine)["xq2_pu"] == 0.23


def test_machine_data_that_are_out_of_order_are_left_out_and_named():
    notes = []
    found = described(f"7 'GENROU' A1 {ROUND.replace('0.22', '0.35')} /", notes)
    assert (found.machine, found.x_source_pu) == ((), 0.35)
    assert "out of order give only X″d and H: bus 7 'A1' (line 1)" in notes[0]
