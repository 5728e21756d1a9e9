import re
from pathlib import Path

import pytest

from jaxdrsc import load_study
from jaxdrsc.inputs.archives import packed
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.inputs.template import draft_study
from jaxdrsc.study import limits
from tests.support.formats import EXAMPLES, cgmes_folder


@pytest.fixture
def grid(tmp_path):
    return cgmes_folder(EXAMPLES / "valley.raw", tmp_path / "grid")


def edit(grid, old, new):
    path = next(grid.glob("*EQ.xml"))
    path.write_text(path.read_text().replace(old, new, 1))


def first(grid, kind):
    return re.search(
        rf'<cim:{kind} rdf:ID="(.*?)"', "".join(p.read_text() for p in sorted(grid.iterdir()))
    )[1]


def add(grid, kind, name, **values):
    parts = "".join(
        f'<cim:{key} rdf:resource="{value}"/>'
        if str(value)[0] == "#"
        else f"<cim:{key}>{value}</cim:{key}>"
        for key, value in ((key.replace("_", "."), value) for key, value in values.items())
    )
    edit(grid, "</rdf:RDF>", f'<cim:{kind} rdf:ID="{name}">{parts}</cim:{kind}></rdf:RDF>')


def connect(grid, name):
    add(
        grid,
        "Terminal",
        f"{name}t",
        Terminal_ConductingEquipment=f"#{name}",
        ACDCTerminal_sequenceNumber=1,
        Terminal_ConnectivityNode="#" + first(grid, "ConnectivityNode"),
    )


def units_of(grid):
    return draft_study(str(grid), [])[0]["units.csv"].set_index("name")


def test_a_folder_and_archives_within_an_archive_give_one_study(cli, grid, tmp_path):
    inner = {f"{p.stem}.zip": packed({p.name: p.read_bytes()}, True) for p in grid.iterdir()}
    (tmp_path / "all.zip").write_bytes(packed(inner))
    for source, out in ((grid, "a"), (tmp_path / "all.zip", "b")):
        assert cli("init", source, "--out", tmp_path / out)[0] == 0
    studies = [load_study(tmp_path / out) for out in "ab"] + [
        load_study(tmp_path / "a", {"network": str(grid)})
    ]
    assert len({study.fingerprint for study in studies}) == 1
    assert "1,COAST " in (tmp_path / "a/buses.csv").read_text()


def test_a_machines_data_are_taken(grid):
    tag = "cim:SynchronousMachine.satDirectSubtransX"
    edit(grid, "</cim:SynchronousMachine>", f"<{tag}>0.17</{tag}></cim:SynchronousMachine>")
    assert units_of(grid).loc["G1", ["x_own_pu", "rating_mva"]].tolist() == [0.17, 300]
    add(
        grid,
        "SynchronousMachineTimeConstantReactance",
        "_d",
        SynchronousMachineDynamics_SynchronousMachine="#" + first(grid, "SynchronousMachine"),
        SynchronousMachineTimeConstantReactance_xDirectSubtrans=0.19,
        RotatingMachineDynamics_inertia=4,
    )
    assert units_of(grid).loc["G1", ["x_own_pu", "inertia_s"]].tolist() == [0.19, 4]


def test_wind_and_converters_give_no_strength(grid):
    unit = first(grid, "GeneratingUnit")
    for path in grid.iterdir():
        pattern = rf'<cim:GeneratingUnit( rdf:\w+="#?{unit}".*?</cim:)GeneratingUnit>'
        wind = r"<cim:WindGeneratingUnit\1WindGeneratingUnit>"
        path.write_text(re.sub(pattern, wind, path.read_text(), flags=re.S))
    add(
        grid,
        "PowerElectronicsConnection",
        "_c",
        PowerElectronicsConnection_ratedS=50,
        PowerElectronicsConnection_PowerElectronicsUnit="#_u",
    )
    add(grid, "PhotoVoltaicUnit", "_u", PowerElectronicsUnit_maxP=45)
    connect(grid, "_c")
    units = units_of(grid)
    assert units.kind.value_counts().to_dict() == {"sg": 4, "gfl": 2}
    assert units.p_max_mw[units.profile == "solar"].tolist() == [45]


def test_an_outside_grid_has_its_least_fault_level(grid):
    add(
        grid,
        "ExternalNetworkInjection",
        "_e",
        ExternalNetworkInjection_maxP=77,
        ExternalNetworkInjection_minInitialSymShCCurrent=10_000,
        ExternalNetworkInjection_maxInitialSymShCCurrent=20_000,
    )
    connect(grid, "_e")
    row = units_of(grid).set_index("p_max_mw").loc[77]
    assert row.rating_mva / row.x_own_pu == pytest.approx(3**0.5 * 220 * 10, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "counts"), [("ACLineSegment", (5, 5)), ("SynchronousMachine", (6, 4))]
)
def test_what_has_an_open_terminal_is_out_of_service(grid, kind, counts):
    equipment, path = next(grid.glob("*EQ.xml")).read_text(), next(grid.glob("*SSH.xml"))
    line = first(grid, kind)
    terminal = re.search(rf'Terminal rdf:ID="([^"]*)">\s*<[^>]*"#{line}"', equipment)[1]
    pattern = rf'(about="#{terminal}">\s*<cim:ACDCTerminal.connected>)true'
    path.write_text(re.sub(pattern, r"\1false", path.read_text()))
    network = read_network(str(grid), Path(), [])
    assert (len(network.x_pu), len(network.generators)) == counts


def test_a_line_between_two_nominal_voltages(tmp_path):
    text = (EXAMPLES / "valley.raw").read_text()
    (tmp_path / "a.raw").write_text(re.sub(r"('RIDGE *', *)220", r"\g<1>200", text))
    grid = cgmes_folder(tmp_path / "a.raw", tmp_path / "grid")
    ohms = re.findall(r"<cim:ACLineSegment.x>(.*?)<", next(grid.glob("*EQ.xml")).read_text())
    network = read_network(str(grid), Path(), [])
    assert network.ac.base_kv[network.end_rows[-1]].tolist() == [220, 200]
    assert network.susceptance[-1] == pytest.approx(220 * 200 / 100 / float(ohms[-1]))


def test_entities_are_refused(cli, grid, tmp_path):
    edit(grid, "<rdf:RDF", '<!DOCTYPE a [<!ENTITY b "c">]><rdf:RDF')
    code, _, errors = cli("init", grid, "--out", tmp_path / "out")
    assert (code, "no DOCTYPE" in errors) == (2, True)


@pytest.mark.parametrize("depth", [1, 2])
def test_the_size_limit_holds_once_unpacked(cli, tmp_path, monkeypatch, depth):
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    files = {f"{i}.xml": bytes(60_000) for i in range(2)}
    if depth == 2:
        files = {f"{name}.zip": packed({name: data}, True) for name, data in files.items()}
    (tmp_path / "a.zip").write_bytes(packed(files, True))
    code, _, errors = cli("init", tmp_path / "a.zip", "--out", tmp_path / "out")
    assert (code, "bytes once unpacked" in errors) == (2, True)


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.json", b'{"a": 1}', "give a MATPOWER"),
        ("a.json", b'{"_class": "pandapowerNet"', "with to_json"),
        ("a.xml", b"<html/>", "give a MATPOWER"),
        ("a.xml", b'<a b="iec.ch/TC57"/>', "EQ, TP and SSH"),
        ("a.zip", b"text", "pack it again"),
        ("a.zip", packed({"a.txt": b""}), "give a MATPOWER"),
        ("a.p", b"\x80\x04N.", "never opened"),
        ("a.pdf", b"%PDF-1.4", "give a MATPOWER"),
    ],
    ids=range(8),
)
def test_a_file_of_the_wrong_kind_is_told_what_to_do(cli, tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    code, _, errors = cli("init", tmp_path / name, "--out", tmp_path / "out")
    assert (code, advice in " ".join(errors.split())) == (2, True)
