import numpy as np
import pytest

from jaxdrsc import StudyError
from jaxdrsc.study.checks.security import emergency_mw
from tests.support.outaged import ragged, remaining_buses
from tests.support.systems import BRANCHES, LOADS, changed, matpower


def names(study):
    return [outage.name for outage in study.outages]


@pytest.mark.parametrize("seed", range(8))
def test_a_branch_loses_the_units_that_flooding_does_not_reach(make, seed):
    rng, count = np.random.default_rng(seed), 12
    ends = [(int(rng.integers(1, bus)), bus) for bus in range(2, count + 1)]
    ends += [tuple(rng.choice(count, 2, replace=False) + 1) for _ in range(seed % 4)] + ends[:1]
    buses = {int(bus): 10 for bus in rng.permutation(count) + 1}
    network = matpower(buses, [(*pair, 0.1, 0, 0, 0, 1) for pair in ends])
    study = make({"security.outages": "branches"}, network=network)
    assert len(study.outages) == len(ends)
    for outage in study.outages:
        left = remaining_buses(study, outage.branch)
        assert outage.splits == (len(left) < count)
        for lost, units in ((outage.sources, study.sources), (outage.farms, study.farms)):
            assert lost == tuple(i for i, unit in enumerate(units) if unit.bus not in left)


def test_names(make):
    study = make(**ragged(0))

    def listed(given):
        return names(study.with_settings({"security.outages": given}))

    assert names(study) == listed("None") == listed([]) == []
    assert listed("Sources") == ["base", "G0", "G1", "G2"]
    assert listed(["g1", "G1", "4-2", "F0"]) == ["G1", "transformer 2-4", "F0"]
    assert listed(["transformer 2-4"]) == listed(["line 2-4"])
    assert [name[-2:] for name in listed("1-2")] == ["#1", "#2"]
    assert listed(["line 2 - 1 #2"]) == listed("1-2")[1:]
    assert listed(listed("all")) == listed(["sources", "branches"])
    assert study.with_settings({"security.outages": "none"}).fingerprint == study.fingerprint
    assert study.with_settings({"security.outages": "all"}).fingerprint != study.fingerprint


TIED = matpower(LOADS | {6: 0}, [*BRANCHES, (5, 6, 0, 0, 0, 0, 1)])
ALL = {"security.outages": "all"}
LINES = ALL | {"schedule.line_limits": True}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"security.outages": ["A", "BB"]}, "'BB' names no source"),
        ({"security.outages": ["1-5"]}, "'1-5' names no branch"),
        ({"security.outages": ["1-2 #2"]}, "none of the 1 circuit"),
        ({"security.outages": ["5-6"]}, "zero-impedance tie"),
        ({"security.outages": True}, "security.outages = True"),
        ({"security.outages": [{"bus": 1}]}, "should be none, sources"),
        ({"security.limit": 0}, "security.limit = 0"),
        (ALL | {"security.emergency_ratings": 1.2}, "needs schedule.line_limits"),
        (LINES | {"security.emergency_ratings": "c"}, "no branch of .* has a rating C"),
        (LINES | {"security.emergency_ratings": "D"}, 'should be "B", "C", or'),
        ({"rules.inertia_mws": 100}, "inertia_s.*no inertia for A, B, C"),
        ({"rules.rocof_hz_per_s": 1}, "needs rules.frequency_hz"),
        ({"rules.fault_level_mva": {"9": 100}}, "rules.fault_level_mva: bus 9 is not in"),
        ({"rules.non_synchronous_share": 75}, "less than or equal to 1"),
        ({"rules.fault_level_mva": {"2": 1, "02": 5}}, "names a bus twice"),
        ({"rules.fault_level_mva.2": 300}, "set all of rules.fault_level_mva"),
        ({"strength.buses": [9]}, "strength.buses: bus 9"),
    ],
)
def test_bad_settings_name_their_cause(make, settings, message):
    with pytest.raises(StudyError, match=message):
        make(settings, network=TIED)


def test_one_machine_without_inertia_is_named(make):
    inertia = {"inertia_s": 4, "rating_mva": 200}
    with pytest.raises(StudyError, match=r"no inertia for B$"):
        make({"rules.inertia_mws": 100}, units=changed(A=inertia, C=inertia))


def test_an_own_index_cannot_be_secured(make):
    with pytest.raises(StudyError, match="not told of an outage"):
        make(ALL).with_index(lambda online, power_mw, p: online.sum())


def test_a_rating_that_the_file_leaves_out_is_the_plain_one(make):
    text = matpower().replace("0.06 0 0 0 0", "0.06 0 100 120 150")
    network = make(network=text.replace("0.1 0 0 0 0", "0.1 0 80 90 0")).network
    ratings = [emergency_mw(network, given)[:3].tolist() for given in ("B", "C", 1.5)]
    assert ratings == [[120, 90, 0], [150, 80, 0], [150, 120, 0]]
