import numpy as np
import pytest

import jaxdrsc
from jaxdrsc import StudyError, load_study
from jaxdrsc.audit.operation.flows import line_flows
from tests.support.systems import BRANCHES, LOADS, changed, matpower


def strength(study):
    return float(jaxdrsc.stability_index(study)([1, 1, 0], [120, 70], study.uncertainty.mean))


def line(start, end, x, status=1):
    return (start, end, x, 0, 0, 0, status)


REST = BRANCHES[1:]  # without 1-2, whose x is 0.06
SAME = {
    "parallel branches": matpower(branches=[line(1, 2, 0.18), line(2, 1, 0.09), *REST]),
    "a branch out of service": matpower(branches=[*BRANCHES, line(1, 5, 0.01, status=0)]),
    "a tap of 1 for 0": matpower(branches=[(1, 2, 0.06, 0, 1, 0, 1), *REST]),
    "a tap": matpower(branches=[(1, 2, 0.05, 0, 1.2, 0, 1), *REST]),
    "an isolated bus": matpower(LOADS | {70: 0}),
    "a bus marked isolated": matpower(
        LOADS | {70: 0}, [*BRANCHES, line(1, 70, 0.1), line(70, 5, 0.1)], isolated=[70]
    ),
    "a second island": matpower(LOADS | {70: 5, 90: 0}, [*BRANCHES, line(70, 90, 0.1)]),
    "a series capacitor": matpower(LOADS | {70: 0}, [line(1, 70, 0.1), line(70, 2, -0.04), *REST]),
    "a zero-impedance tie": matpower(LOADS | {70: 0}, [line(1, 70, 0), line(70, 2, 0.06), *REST]),
    "a conversion statement": matpower(
        branches=[(*b[:2], b[2] * 529, *b[3:]) for b in BRANCHES],
        tail="mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / 529;",
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_equivalent_networks(make, small, form):
    assert strength(make(network=SAME[form])) == pytest.approx(strength(small), rel=1e-12)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (
            matpower(branches=[line(1, 2, 0.1), line(2, 3, 0.1), line(4, 5, 0.1)]),
            "2 separate islands",
        ),
        (
            matpower(branches=[line(1, 2, -0.5), *BRANCHES[1:4]]),
            r"negative reactances \(branches 1-2\)",
        ),
        (matpower(tail="mpc = scale_load(2, mpc);"), "never executed"),
        (matpower(tail="mpc.branch(:, 4) = rand(6, 1);"), "never executed"),
        (matpower(tail="mpc.baseMVA = 10;"), "never executed"),
        ("not a network", "grid.m"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_cannot_be_read_rightly_is_refused(make, network, message):
    with pytest.raises(StudyError, match=message):
        make(network=network)


RAW = """0, 100.0, 33, 0, 1, 60.0
three windings
between buses 1, 2 and 3
1,'B1',230.0,3,1,1,1,1.0,0.0
2,'B2',230.0,1,1,1,1,1.0,0.0
3,'B3',230.0,1,1,1,1,1.0,0.0
4,'B4',230.0,1,1,1,1,1.0,0.0
5,'B5',230.0,1,1,1,1,1.0,0.0
0 / END OF BUS DATA
3,'1',1,1,1,120.0,0.0,0,0,0,0,1,1
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',0,0,99,-99,1.0,0,100.0,0,1,0,0,1,1,100,400,40,1,1.0
0 / END OF GENERATOR DATA
3,4,'1',0.0,0.08,0.0,0,0,0,0,0,0,0,1,1,0,1,1.0
4,5,'1',0.0,0.12,0.0,0,0,0,0,0,0,0,1,1,0,1,1.0
1,5,'1',0.0,0.01,0.0,0,0,0,0,0,0,0,0,1,0,1,1.0
0 / END OF BRANCH DATA
1,2,3,'1',1,{code},1,0,0,2,'T',1,1,1.0
0.0,{x12},{base},0.0,{x23},{base},0.0,{x31},{base},1.0,0.0
1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
0 / END OF TRANSFORMER DATA
Q
"""


@pytest.mark.parametrize(("code", "base"), [(1, 100), (2, 250)])
@pytest.mark.parametrize("arms", [(0.05, 0.03, 0.07), (0.05, -0.005, 0.07)])
def test_a_three_winding_transformer_in_psse_raw_is_its_star(folder, make, code, base, arms):
    a, b, c = np.array(arms) * base / 100
    (folder / "grid.RAW").write_text(
        RAW.format(code=code, base=base, x12=a + b, x23=b + c, x31=c + a)
    )
    star = [line(bus, 9, x) for bus, x in enumerate(arms, 1)] + BRANCHES[2:4]
    expected = strength(make(network=matpower(LOADS | {9: 0}, star)))
    assert strength(load_study(folder, {"network": "grid.RAW"})) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_order_numbering_and_base_change_nothing(make, small, seed):
    rng = np.random.default_rng(seed)
    number = dict(zip(LOADS, rng.choice(9000, 5, replace=False) + 1, strict=True))
    scale = rng.choice([0.1, 2.5, 10])
    loads = {number[bus]: LOADS[bus] for bus in rng.permutation(list(LOADS))}
    branches = [(number[b[0]], number[b[1]], b[2] * scale, *b[3:]) for b in BRANCHES]
    units = [
        unit | {"bus": number[unit["bus"]], "x_pu": unit.get("x_pu", 0) * scale or ""}
        for unit in changed()
    ]
    units = [{key: unit[key] for key in rng.permutation(list(unit))} for unit in units]
    network = matpower(loads, [branches[i] for i in rng.permutation(6)], base=100 * scale)
    study = make(units=units, network=network)
    assert strength(study) == pytest.approx(strength(small), rel=1e-10)
    costs = [jaxdrsc.schedule(s, "robust").cost_per_h for s in (study, small)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_a_shifter_with_no_reactance_drives_a_flow_round_its_loop(make):
    ring = [
        line(1, 2, 0.1),
        (2, 3, 0, 0, 0, 5, 1),
        line(3, 4, 0.1),
        line(4, 5, 0.1),
        line(5, 1, 0.2),
    ]
    study = make(network=matpower(branches=ring))
    flows = line_flows(study, np.zeros((1, len(study.units))), np.array([0]))
    assert flows[0] == pytest.approx(np.full(5, -100 * np.radians(5) / 0.5), rel=1e-4)
    assert "keep their angle" in " ".join(study.notes)
