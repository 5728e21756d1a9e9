"""One network in each format gives one gSCR, which is also worked out here from its branches."""

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from tests.support.formats import cgmes_folder, pandapower_json
from tests.support.systems import matpower

KV = {1: 400, 2: 400, 3: 400, 4: 110, 5: 110}
LINES = [(1, 2, 0.06), (2, 3, 0.1), (1, 3, 0.2), (4, 5, 0.12)]
TRANSFORMERS = [(3, 4, 0.08, 1.05), (2, 5, 0.25, 0.96)]
UNITS = pd.DataFrame(
    [
        ("A", "sg", 1, 300, 0.1),
        ("B", "sg", 3, 100, 0.3),
        ("W", "gfl", 4, 120, None),
        ("V", "gfl", 5, 70, None),
    ],
    columns=["name", "kind", "bus", "p_max_mw", "x_pu"],
).assign(marginal_cost=1)


def by_definition():
    matrix = np.diag([1 / 0.1, 0, 1 / 0.3, 0, 0])
    for start, end, x in [*LINES, *((a, b, x * tap) for a, b, x, tap in TRANSFORMERS)]:
        ends = np.eye(5)[start - 1] - np.eye(5)[end - 1]
        matrix += np.outer(ends, ends) / x
    return 1 / np.linalg.eigvals(np.linalg.inv(matrix)[3:, 3:] * [1.2, 0.7]).real.max()


def as_matpower(folder):
    branches = [(*line, 0, 0, 0, 1) for line in LINES] + [
        (a, b, x, 0, t, 0, 1) for a, b, x, t in TRANSFORMERS
    ]
    (folder / "a.m").write_text(matpower(dict.fromkeys(KV, 10), branches))
    return folder / "a.m"


def as_raw(folder):
    rows = [
        "0, 100, 33",
        "",
        "",
        *(f"{bus},'B{bus}',{kv},{3 if bus == 1 else 1}" for bus, kv in KV.items()),
        "0",
    ]
    rows += ["2,'1',1,1,1,50,0", "0", "0", "1,'1',0,0,99,-99,1,0,100,0,0.1,0,0,1,1,100,300,0", "0"]
    rows += [*(f"{a},{b},'1',0,{x},0" for a, b, x in LINES), "0"]
    for a, b, x, tap in TRANSFORMERS:
        rows += [f"{a},{b},0,'1',1,1,1,0,0,2,'T',1", f"0,{x},100", f"{tap},0,0", "1,0"]
    sections = iter(("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER"))
    rows = [f"0 / END OF {next(sections)} DATA" if row == "0" else row for row in [*rows, "0"]]
    (folder / "a.raw").write_text("\n".join([*rows, "Q", ""]))
    return folder / "a.raw"


def as_pandapower(folder):
    text = pandapower_json(
        sn_mva=100,
        bus=[{"vn_kv": kv} for kv in KV.values()],
        load=[{"bus": 1, "p_mw": 50}],
        line=[
            {
                "from_bus": a - 1,
                "to_bus": b - 1,
                "length_km": 10,
                "x_ohm_per_km": x * KV[a] ** 2 / 1000,
            }
            for a, b, x in LINES
        ],
        trafo=[
            {
                "hv_bus": a - 1,
                "lv_bus": b - 1,
                "sn_mva": 50,
                "vk_percent": 50 * x,
                "vn_hv_kv": 400 * tap,
                "vn_lv_kv": 110,
            }
            for a, b, x, tap in TRANSFORMERS
        ],
    )
    (folder / "a.json").write_text(text)
    return folder / "a.json"


def as_cgmes(folder):
    return cgmes_folder(as_raw(folder), folder / "cgmes")


def as_pypsa(folder):
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", [str(bus) for bus in KV], v_nom=list(KV.values()))
    network.add("Load", "load", bus="2", p_set=50)
    for a, b, x in LINES:
        network.add("Line", f"{a}-{b}", bus0=str(a), bus1=str(b), x=x * KV[a] ** 2 / 100, s_nom=500)
    for a, b, x, tap in TRANSFORMERS:
        network.add(
            "Transformer", f"{a}-{b}", bus0=str(a), bus1=str(b), x=2 * x, s_nom=200, tap_ratio=tap
        )
    network.export_to_csv_folder(folder / "pypsa")
    return folder / "pypsa"


@pytest.mark.parametrize(
    "write",
    [as_matpower, as_raw, as_pandapower, as_cgmes, pytest.param(as_pypsa, marks=pytest.mark.slow)],
)
def test_each_format_gives_the_same_gscr(tmp_path, write):
    study = jaxdrsc.study_from_frames(
        write(tmp_path), UNITS, pd.DataFrame({"hour": range(24), "demand_mw": 50})
    )
    gscr = jaxdrsc.stability_index(study)([1, 1], [120, 70], study.uncertainty.mean)
    assert float(gscr) == pytest.approx(by_definition(), rel=1e-9)
    assert study.network.is_transformer.sum() == 2
