"""Values are worked out by hand, on 100 MVA: 1 p.u. is 400 ohms at 200 kV, and 25 at 50 kV."""

import math

import pytest

from jaxdrsc import StudyError
from tests.support.cgmes import CIM, Grid

HIGH, LOW = {"ratedU": 200, "x": 40}, {"ratedU": 50}
STEPS = {"TapChanger.lowStep": -4, "TapChanger.neutralStep": 0, "TapChanger.highStep": 4}
RISE = "PhaseTapChangerNonLinear.voltageStepIncrement"
U_SHAPE = {"PhaseTapChangerNonLinear.xMin": 40, "PhaseTapChangerNonLinear.xMax": 80}


def first_branch(grid):
    network = grid.read()
    return network.x_pu[0], network.tap[0], math.degrees(network.shift_rad[0])


def tapped(kind, end, values, step=2, ends=(HIGH, LOW)):
    grid = Grid(200, 50, 10)
    grid.transformer(*ends)
    owner = "RatioTapChanger" if kind == "RatioTapChanger" else "PhaseTapChanger"
    grid.add(kind, "c", {f"{owner}.TransformerEnd": f"#e{end}"} | STEPS | values)
    grid.state(kind, "c", {"TapChanger.step": step})
    return grid


def with_table(family, end, step=2, ends=(HIGH, LOW)):
    table, kind = f"{family}Table", family + "Tabular" * (family == "PhaseTapChanger")
    grid = tapped(kind, end, {table: "#table"}, step, ends)
    grid.add(table, "table")
    for at, ratio, x in ((2, 1.1, 50), (0, 1, 0)):
        point = {"step": at, "ratio": ratio, "x": x}
        values = {f"TapChangerTablePoint.{key}": value for key, value in point.items()}
        angle = {"angle": 3 * at} if family == "PhaseTapChanger" else {}
        grid.add(f"{table}Point", f"p{at}", {table: "#table"} | values | angle)
    return grid


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        (({"ratedU": 240, "x": 40}, {"ratedU": 60}), (0.1, 1, 0)),
        (({"ratedU": 200, "x": 40}, {"ratedU": 60}), (0.144, 1 / 1.2, 0)),
        (({"ratedU": 200, "x": 40}, {"ratedU": 50, "x": 5}), (0.3, 1, 0)),
    ],
)
def test_rated_voltages(ends, expected):
    grid = Grid(200, 50)
    grid.transformer(*ends)
    assert first_branch(grid) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "end", "values", "expected"),
    [
        ("RatioTapChanger", 1, {"stepVoltageIncrement": 5}, (0.1, 1.1, 0)),
        ("RatioTapChanger", 2, {"stepVoltageIncrement": 5}, (0.121, 1 / 1.1, 0)),
        ("PhaseTapChangerLinear", 2, {"stepPhaseShiftIncrement": 3}, (0.1, 1, -6)),
        # The share of the rise is sin²(15°) / sin²(30°).
        (
            "PhaseTapChangerLinear",
            1,
            {"stepPhaseShiftIncrement": 15, "xMin": 40, "xMax": 80},
            (0.1267949, 1, 30),
        ),
        # The tangents of the half angles are 0.5 and 1, so their squared sines are 0.2 and 0.5.
        ("PhaseTapChangerSymmetrical", 1, {RISE: 50} | U_SHAPE, (0.14, 1, 53.130102)),
        (
            "PhaseTapChangerAsymmetrical",
            1,
            {RISE: 37.5, "windingConnectionAngle": 90} | U_SHAPE,
            (0.125, 1.25, 36.869898),
        ),
    ],
)
def test_tap_changers(kind, end, values, expected):
    assert first_branch(tapped(kind, end, values)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "end", "expected"),
    [
        ("RatioTapChanger", 1, (0.15, 1.1, 0)),
        ("RatioTapChanger", 2, (0.15 * 1.21, 1 / 1.1, 0)),
        ("PhaseTapChanger", 1, (0.15, 1.1, 6)),
    ],
)
def test_a_table_of_taps(family, end, expected):
    assert first_branch(with_table(family, end)) == pytest.approx(expected)


def test_a_step_outside_its_table_is_refused():
    with pytest.raises(StudyError, match="at step 3, but its table has steps 0 to 2"):
        with_table("RatioTapChanger", 1, step=3).read()


def test_three_windings_have_their_taps_and_their_core():
    ends = (HIGH | {"g": 1e-5, "b": -2e-5}, LOW | {"x": 5}, {"ratedU": 12, "x": 0.72})
    network = with_table("RatioTapChanger", 2, ends=ends).read()
    assert network.x_pu == pytest.approx([0.1, 0.3, 0.5])
    assert network.tap == pytest.approx([1, 1.1, 1.2])
    assert network.ac.shunt_mva == pytest.approx([0.4 - 0.8j, 0, 0, 0])


def test_an_open_winding_leaves_the_other_two():
    grid = Grid(200, 50, 10)
    grid.transformer(HIGH, LOW | {"x": 5}, {"ratedU": 10, "x": 1}, opened=[2])
    assert grid.read().ends.tolist() == [[1, -1], [3, -1]]


def test_each_rating_is_the_least_of_its_kind_at_either_end():
    grid = Grid(200, 50)
    grid.transformer(HIGH, LOW)
    for word in ("patl", "tatl"):
        grid.add("OperationalLimitType", word, {"limitType": f"{CIM}LimitTypeKind.{word}"})
    brief = {"limitType": f"{CIM}LimitTypeKind.tatl", "acceptableDuration": 60}
    grid.add("OperationalLimitType", "brief", brief)
    limits = [(1, "ApparentPower", "patl", 95), (2, "Current", "patl", 1000)]
    limits += [(1, "ApparentPower", "tatl", 110), (2, "Current", "tatl", 2000)]
    limits += [(1, "ActivePower", "brief", 130)]
    for i, (end, kind, word, value) in enumerate(limits):
        grid.add("OperationalLimitSet", f"set{i}", {"Terminal": f"#t{end}"})
        links = {"OperationalLimit.OperationalLimitSet": f"#set{i}"}
        links["OperationalLimit.OperationalLimitType"] = f"#{word}"
        grid.add(f"{kind}Limit", f"limit{i}", links | {"value": value})
    network = grid.read()
    assert (network.rating_mw[0], *network.ratings_b_c_mw[0]) == pytest.approx((86.60254, 110, 130))


@pytest.mark.parametrize(("back", "x_pu"), [({}, 0.2), ({"x21": 120}, 0.3), ({"x21": 40}, 0.2)])
def test_an_equivalent_branch_counts_in_its_weaker_direction(back, x_pu):
    grid = Grid(200, 200)
    grid.place("EquivalentBranch", "q", (1, 2), {"r": 4, "x": 80} | back)
    assert grid.read().x_pu == pytest.approx([x_pu])
    assert "EquivalentBranch" not in "".join(grid.notes)


def test_a_line_that_is_open_at_one_end_keeps_its_charging():
    grid = Grid(200, 200)
    grid.place("ACLineSegment", "l", (1, 2), {"r": 0, "x": 100, "bch": 0.002}, opened=[1])
    network = grid.read()
    assert not len(network.x_pu)
    # The far half has a reactance of -1,000 ohms, in series with the line's 100.
    assert network.ac.shunt_mva == pytest.approx([0, 200**2 * (1 / 1000 + 1 / 900) * 1j])
