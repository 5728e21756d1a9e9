import pytest

from jaxdrsc import StudyError
from tests.support.cgmes import Grid


@pytest.fixture
def grid():
    grid = Grid(200, 200)
    grid.place("ACLineSegment", "l", (1, 2), {"r": 0, "x": 40})
    return grid


def test_motors_sources_and_equivalent_shunts_count_unless_they_are_open(grid):
    for key, opened in (("on", []), ("off", [2])):
        grid.place("AsynchronousMachine", f"m{key}", [2], opened=opened)
        power = {"RotatingMachine.p": 30, "RotatingMachine.q": 10}
        grid.state("AsynchronousMachine", f"m{key}", power)
        grid.place("EquivalentShunt", f"s{key}", [2], {"g": 1e-4, "b": -5e-4}, opened)
    grid.place("EnergySource", "source", [1])
    grid.state("EnergySource", "source", {"activePower": 7, "reactivePower": 2})
    network = grid.read()
    assert (network.load_mw.tolist(), network.ac.load_mvar.tolist()) == ([7, 30], [2, 10])
    assert network.ac.shunt_mva == pytest.approx([0, 4 - 20j])
    assert not network.generators


def test_induction_generators_and_energy_sources_give_no_strength(grid):
    grid.place("AsynchronousMachine", "m", [2], {"RotatingMachine.ratedS": 45})
    grid.state("AsynchronousMachine", "m", {"RotatingMachine.p": -30})
    grid.place("EnergySource", "source", [1])
    grid.state("EnergySource", "source", {"activePower": -7})
    network = grid.read()
    machine, source = network.generators
    assert (machine.kind, machine.p_mw, machine.p_max_mw) == ("gfl", 30, 45)
    assert (source.doubt, source.p_mw, network.load_mw.any()) == ("EnergySource", 7, False)


def test_machines_share_their_unit_by_their_ratings(grid):
    grid.add("GeneratingUnit", "u", {"maxOperatingP": 120, "minOperatingP": 40})
    for bus, mva in ((1, 100), (2, 300)):
        values = {"RotatingMachine.GeneratingUnit": "#u", "RotatingMachine.ratedS": mva}
        grid.place("SynchronousMachine", f"g{bus}_", [bus], values)
        grid.state("SynchronousMachine", f"g{bus}_", {"RotatingMachine.p": -10})
    assert [(g.p_min_mw, g.p_max_mw) for g in grid.read().generators] == [(10, 30), (30, 90)]


def test_a_class_that_nothing_reads_is_named(grid):
    grid.place("FrequencyConverter", "f", [1])
    grid.add("GeographicalRegion", "region")
    grid.read()
    assert "FrequencyConverter (1)" in "".join(grid.notes)
    assert "GeographicalRegion" not in "".join(grid.notes)


def spanning(grid, kv):
    """Bus 1 also gets a connectivity node in a third level."""
    grid.level("annex", kv)
    for key, level, bus in (("a", "v1", 1), ("b", "annex", 1), ("c", "v2", 2)):
        grid.add("ConnectivityNode", key, {"ConnectivityNodeContainer": f"#{level}"})
        grid.state("ConnectivityNode", key, {"TopologicalNode": f"#n{bus}"}, "TP")
    grid.place("Breaker", "k", (1, 1), {"Equipment.EquipmentContainer": "#v1"})
    for terminal, node in {"k1": "a", "k2": "b", "l1": "b", "l2": "c"}.items():
        grid.state("Terminal", terminal, {"ConnectivityNode": f"#{node}"}, "EQ")
    return grid


def test_a_node_may_span_two_levels_of_one_voltage(grid):
    network = spanning(grid, 200).read()
    assert (network.ends.tolist(), network.x_pu.tolist()) == ([[1, 2]], [0.1])
    assert "share a node" in "".join(grid.notes)


def test_a_node_at_two_voltages_is_refused(grid):
    with pytest.raises(StudyError, match="'n1' joins voltage levels whose nominal voltages differ"):
        spanning(grid, 100).read()
