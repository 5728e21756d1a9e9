import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdrsc import StudyError
from jaxdrsc.inputs.other_formats import read_other_format
from jaxdrsc.inputs.psse.raw import read_raw
from tests.support.grid_files import admittance_read, as_raw, random_grid, true_admittance

RAW = """0, 100.0, 33
a title

1,'A',220.0,3
2,'B',220.0,1
3,'C',110.0,1
0
2,'1',1,1,1,150.0
0
0
1,'1',150,0,99,-99,1.0,0,350.0,0,0.2,0,0,1.0,1,100,300,0
0
1,2,'1',0,0.1
0
2,3,0,'1',1,1,1,0,0,2,'T',1
0,0.2,100
1.0,0,15,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0
1.0,0
0
Q
"""


def read(text, notes=None):
    return read_raw("grid.raw", text, [] if notes is None else notes)


@pytest.mark.parametrize("version", range(30, 36))
@given(seed=st.integers(0, 10**6))
def test_random_networks_in_any_style(version, seed):
    grid, notes = random_grid(seed), []
    network = read(as_raw(grid, version, seed), notes)
    assert admittance_read(network, grid) == pytest.approx(true_admittance(grid), abs=1e-9)
    assert network.load_mw[: len(grid.load)] == pytest.approx(list(grid.load.values()))
    (machine,) = network.generators
    assert (machine.machine_id, machine.rating_mva, machine.p_max_mw) == ("G1", 250, 200)
    assert (machine.x_source_pu, machine.x_step_up_pu) == (0.21, 0.1)
    assert all("moves only a tap changer" in note for note in notes)


@pytest.mark.parametrize("version", range(32, 36))
@given(seed=st.integers(0, 10**6))
def test_powerio_agrees_on_what_it_can_read(version, seed):
    text = as_raw(random_grid(seed, plain=True), version, seed, plain=True)
    ours, theirs = read(text), read_other_format("grid.raw", text.encode(), [])
    for name in ("buses", "load_mw", "ends", "x_pu", "tap", "shift_rad", "rating_mw"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-12)


@pytest.mark.parametrize("version", range(30, 36))
def test_no_lost_or_doubled_terminator_changes_the_network_in_silence(version):
    for seed in range(4):
        grid = random_grid(seed)
        lines = as_raw(grid, version, seed).split("\n")
        ends = [i for i, line in enumerate(lines[4:], 4) if line.strip(" ,0")[:1] in ("", "/")]
        for at, copies in ((at, copies) for at in ends for copies in (0, 2)):
            try:
                network = read("\n".join(lines[:at] + [lines[at]] * copies + lines[at + 1 :]))
            except StudyError as error:
                assert "line" in str(error)
                continue
            assert admittance_read(network, grid) == pytest.approx(true_admittance(grid), abs=1e-9)
            assert network.load_mw.sum() == pytest.approx(sum(grid.load.values()))
            assert len(network.generators) == 1


def test_a_file_cut_at_any_line_is_caught():
    lines = as_raw(random_grid(1), 33).split("\n")
    for count in range(len(lines) - 3):
        notes = []
        try:
            read("\n".join(lines[:count]), notes)
        except StudyError:
            continue
        assert "cut short" in notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", 33\n", ", 29\n", "line 1 .*version 29 is too old.*save it as version 33"),
        (", 33\n", " / PSS/E-26\n", "version 26 is too old"),
        (", 33\n", ", 36\n", "version 36 is too new"),
        (", 33\na title\n\n1,'A',220.0,3", "\n\n\n1,3,0,0,0,0,1,1.0,0.0,'A',220.0,1", "too old"),
        ("0,0.1\n", "0,O.1\n", r"line 13 \(branch data\): X, field 5, is O.1"),
        ("1,2,'1'", "1,7,'1'", "line 13 .*J is bus 7"),
        ("3,'C'", "2,'C'", "line 6 .*bus 2 appears twice"),
        ("3,'C'", "3,'C", "line 6 .*quote"),
        ("'T',1", "'T',2", "line 15 .*STAT is 2"),
        ("33,0\n", "33,4\n", "line 17 .*table 4"),
        ("1.0,0\n0\nQ", "0\nQ", "line 15 .*lacks some of its lines"),
        ("0.1\n0\n", "0.1\n0 / end of transformer data\n", "line 14 .*1 record"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(StudyError, match=message):
        read(RAW.replace(old, new))


def test_a_name_without_quotes_may_have_blanks():
    assert read(RAW.replace("'B'", "BUS 2").replace("'T',1", "T 0,1")).x_pu.tolist() == [0.1, 0.2]


def with_table(table, text=RAW):
    return text.replace("33,0\n", "33,1\n").replace("Q\n", f"0\n0\n0\n{table}\n0\nQ\n")


def test_a_fixed_phase_shifter_goes_by_its_angle():
    assert read(with_table("1, -30,2, 0,1, 30,2")).x_pu == pytest.approx([0.1, 0.3])


@pytest.mark.parametrize(
    ("table", "x"), [("1, 0.9,2,1, 1.1,2,1, 0,0,0", 0.2 * 2 + 0.05 * 1), ("1, 0.9,1, 1.1,2", 0.3)]
)
def test_version_34_takes_complex_or_real_factors(table, x):
    text = RAW.replace(", 33\n", ", 34\n").replace("0,0.2,100", "0.05,0.2,100")
    text = text.replace("1.0,0,15,", "1.0,0,15," + "0," * 9)
    assert read(with_table(table, text)).x_pu[1] == pytest.approx(x)


def test_switching_devices_and_distributed_generation():
    devices = [
        f"1,3,'{i}',{x},{'0,' * 12}{on}"
        for i, (x, on) in enumerate([(1e-4, 2), (0.05, 1), (1e-4, 0)])
    ]
    text = RAW.replace(", 33\n", ", 34\n").replace(
        "0.1\n0\n", "\n".join(["0.1", "0", *devices, "0\n"])
    )
    network = read(text.replace("150.0", "150.0,0,0,0,0,0,1,1,0,40,0,1"))
    assert (network.x_pu.tolist(), network.load_mw.sum()) == ([0.1, 0.2, 0, 0.05], 110)


def test_what_is_left_out_is_noted_and_owners_are_not():
    link = "'DC',1,5,100,500\n1,2,20,5\n2,2,20,5\n"
    tail = f"0\n{link}0\n0\n0\n0\n0\n1,'Z'\n0\n0\n1,'O'\n0\n"
    tail += "'F',1,2,1\n0\n0\n'G','M',1,2,1,0,0\n0,1,1\n0.0\n0\nQ\n"
    notes = []
    (found,) = read(RAW.replace("Q\n", tail), notes).links
    assert (found.name, found.from_bus, found.to_bus) == ("DC", 1, 2)
    assert [note.split(": ")[1][:11] for note in notes] == ["FACTS devic", "GNE devices"]


def test_a_file_with_no_version_is_read_with_a_note():
    notes = []
    assert read(RAW.replace(", 33\n", "\n"), notes).x_pu.tolist() == [0.1, 0.2]
    assert "version 33" in notes[0]


@pytest.mark.parametrize(
    ("control", "table", "x", "is_noted"),
    [
        (1, "-30,2, 0,1, 30,2", 0.3, True),
        (3, "0.9,2, 1,1.25, 1.1,2", 0.25, True),
        (0, "0.2,1, 1.8,3", 0.6, False),
    ],
)
def test_the_points_of_a_table_say_whether_they_are_angles(control, table, x, is_noted):
    notes, text = [], RAW.replace("15,0,0,0,0,", f"15,0,0,0,{control},")
    assert read(with_table(f"1, {table}", text), notes).x_pu[1] == pytest.approx(x)
    assert sum("line 15: COD" in note for note in notes) == is_noted


@pytest.mark.parametrize(
    ("version", "ratings", "rest"),
    [
        (34, 3, "1.1,0.9,1.1,0.9,33,1,0,0,0"),
        (35, 3, "1.1,0.9,1.1,0.9,33,1"),
        (33, 12, "1.1,0.9,1.1,0.9,33,1"),
        (34, 12, "0,30,-30,50,40,33,1,0,0,0"),
    ],
)
def test_the_table_is_found_in_another_versions_layout(version, ratings, rest):
    text = RAW.replace(", 33\n", f", {version}\n").replace(
        "1.0,0,350", "1.0,0," + "0," * (version == 35) + "350"
    )
    text = text.replace("0,0,0,0,0,1.1,0.9,1.1,0.9,33,0", "0," * ratings + f"3,0,{rest}")
    assert read(with_table("1, -30,2, 0,1, 30,2", text)).x_pu[1] == pytest.approx(0.3)


def test_tables_between_buses_are_noted():
    head = "2,3,1,'1',1,1,1,0,0,2,'T',1," + "1,1," * 4 + "'',1\n" + "0,0.2,100," * 3
    text = RAW.replace("2,3,0,'1',1,1,1,0,0,2,'T',1\n0,0.2,100", head)
    notes = []
    text = with_table("1, -30,2, 0,1, 30,2", text.replace("\n1.0,0\n", "\n1.0\n1.0\n"))
    assert read(text, notes).x_pu[1:] == pytest.approx([0.15, 0.15, 0.05])
    assert "line 15: with ZCOD = 1" in notes[0]


@pytest.mark.parametrize("name", ["T 220/110", "T1/2", "2A 1", "E1 1", "É 1"])
def test_a_name_without_quotes_does_not_hide_the_status(name):
    assert read(RAW.replace("'T',1", f"{name},0")).x_pu.tolist() == [0.1]


@pytest.mark.parametrize("line", ["2 L1 1 1 1 150.0 / north, east", "2,L1 1 1 1 150.0"])
def test_a_name_without_quotes_does_not_swallow_fields_between_blanks(line):
    assert read(RAW.replace("2,'1',1,1,1,150.0", line)).load_mw.sum() == 150


def test_a_repeated_record_is_noted():
    notes = []
    assert len(read(RAW.replace("0,0.1\n", "0,0.1\n2,-1,'1 ',0,0.1\n"), notes).x_pu) == 3
    assert "line 14 repeats line 13" in notes[0]


def test_an_open_switch_with_too_few_ratings_is_not_taken_as_closed():
    switch = "0.1\n0\n1,3,'1',0.0001,90,90,90,0,1,1,2,'S'\n0\n"
    with pytest.raises(StudyError, match=r"line 15 .*RATE8"):
        read(RAW.replace(", 33\n", ", 34\n").replace("0.1\n0\n", switch))


def test_real_factors_padded_with_zeros_are_not_taken_as_complex():
    text = RAW.replace(", 33\n", ", 34\n").replace("1.0,0,15,", "1.0,0,15," + "0," * 9)
    table = "1, -30,2, 0,1, 30,2" + ", 0,0" * 8
    assert read(with_table(table, text)).x_pu[1] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("before", "record"),
    [
        ("1,2,'1',0,0.1", "1,9,'1',0,0.1,0,0,0,0,0,0,0,0,{}"),
        ("2,'1',1,1,1,150.0", "9,'1',{},1,1,70.0"),
        ("1,'1',150,", "9,'1',50,0,99,-99,1.0,0,350.0,0,0.2,0,0,1.0,{},100,300,0"),
    ],
)
def test_only_a_record_that_is_out_of_service_may_name_a_deleted_bus(before, record):
    notes = []
    network = read(RAW.replace(before, f"{record.format(0)}\n{before}"), notes)
    assert (len(network.x_pu), network.load_mw.sum(), len(network.generators)) == (2, 150, 1)
    assert "out of service names bus 9" in "".join(notes)
    with pytest.raises(StudyError, match="is bus 9, which the bus data do not have"):
        read(RAW.replace(before, f"{record.format(1)}\n{before}"))
