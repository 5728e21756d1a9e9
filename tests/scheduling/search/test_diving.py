"""Dives, on one hour whose costs can be added up by hand."""

import numpy as np
import pytest

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.diving import dive, dive_without_units
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.study.tree import build_tree
from tests.support.systems import UNITS, hours


def searching(make, demand_mw):
    """A base unit of 200 MW, a large machine that is dear to start, and a small dear one."""
    same = {"kind": "sg", "bus": 1, "x_pu": 0.2}
    machines = [
        same | {"name": "base", "p_max_mw": 200, "marginal_cost": 10, "must_run": "true"},
        same | {"name": "large", "p_max_mw": 100, "marginal_cost": 20, "no_load_cost": 2000},
        same | {"name": "small", "p_max_mw": 50, "marginal_cost": 50, "no_load_cost": 100},
    ]
    study = make(units=[*machines, *UNITS[3:]], profiles=hours([demand_mw], [0]))
    window = Window(Layout(study), build_tree(study, 0, 1), initial_state(study))
    model = Model(window, ExactConstraint(study, 0.0))
    model.load(window)
    search = Search(model, window, Options("highs", 1e-6, 60))
    relaxation = Relaxation(search.problem, search.problem.program)
    root = relaxation.solve(5, 1e-4, search.seconds_left)
    search.prove(root.bound)
    dive(search, relaxation, 60)
    return search, root.x[:, window.layout["online"]]


def test_a_machine_that_rounding_started_is_left_out_again(make):
    search, relaxed = searching(make, 240)
    assert relaxed[0, 1] == pytest.approx(0.4)
    assert search.cost == pytest.approx(200 * 10 + 2000 + 40 * 20)
    dive_without_units(search, np.maximum(relaxed, [0, 0, 0.01]))
    assert search.cost == pytest.approx(200 * 10 + 100 + 40 * 50)


def test_a_machine_without_which_demand_is_shed_stays(make):
    search, relaxed = searching(make, 260)
    dive_without_units(search, relaxed)
    assert search.cost == pytest.approx(200 * 10 + 2000 + 60 * 20)
