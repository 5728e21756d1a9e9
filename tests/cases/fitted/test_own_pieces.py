"""Pieces of an index of the user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxdrsc
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.cases.fitted.pieces import RefinedConstraint
from jaxdrsc.runtime.deadlines import Budget
from jaxdrsc.scheduling.search.options import Options
from tests.support.enumeration import cheapest
from tests.support.random_grids import meshed, star

K = np.sqrt(19)
CHOSEN = dict.fromkeys(["surrogate.nu", "surrogate.big_m", "surrogate.steepness"])
REFINED = CHOSEN | {"surrogate.refine": True}
FORMS = [(1, 50), (1, 0), (1e-3, 5e-4)]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def dip(running_mw, wind_mw, inertia, xp=np):
    """It saturates with few machines, where a plane through the index itself says little."""
    return -xp.tanh((20 + 0.4 * wind_mw) ** 2 / (inertia * (40 + running_mw) ** 2 / 40))


def with_dip(study, scale, offset):
    size = np.array([unit.p_max_mw for unit in study.sources])

    def nadir(online, power_mw, p):
        return offset + scale * dip(online @ size, power_mw.sum(), p[-1], jnp)

    return study.with_index(nadir, offset - 0.5 * scale, {"inertia": (5.0, 0.4)})


@pytest.mark.parametrize(("scale", "offset"), FORMS)
def test_a_curved_index_costs_what_enumeration_gives_in_any_units(make, scale, offset):
    study = make(REFINED)
    size, capacity = [unit.p_max_mw for unit in study.sources], study.group_capacity_mw.sum()

    def stable(online, w):
        def room(mw):
            return dip(np.dot(online, size), mw, 5 - K * 0.4) + 0.5

        return [w[0] <= (brentq(room, 0, 1e5) / capacity if room(0) > 0 else -1)]

    found = jaxdrsc.schedule(with_dip(study, scale, offset), "robust")
    assert found.safe and found.cost_per_h > 1.01 * cheapest(study)
    assert found.cost_per_h == pytest.approx(cheapest(study, stable), rel=2e-3)


@pytest.mark.parametrize(("case", "refine"), [("margin", True), ("robust", False)])
def test_the_margin_and_the_one_fit_are_the_same_in_any_units(make, case, refine):
    study = make(CHOSEN | {"surrogate.refine": refine})
    found = [jaxdrsc.schedule(with_dip(study, *form), case) for form in FORMS]
    assert [one.cost_per_h for one in found] == pytest.approx([found[0].cost_per_h] * 3, rel=1e-3)
    if case == "margin":
        assert all(one.safe for one in found)
        given = found[0].study.settings.stability.margin
        again = with_dip(study.with_settings({"stability.margin": given}), *FORMS[0])
        assert jaxdrsc.schedule(again, case).cost_per_h == pytest.approx(found[0].cost_per_h, 1e-3)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda online, p: p[:2], r"index odd must return one number, not \(2,\)"),
        (lambda online, p: jnp.log(online[1] - 0.5), "index odd is nan with .* online and .* MW"),
        (lambda online, p: jnp.sqrt(p[0] - p[0]), "index odd has a derivative in p that is NaN"),
    ],
)
def test_a_bad_index_is_named(make, refine, value, message):
    def odd(online, power_mw, p):
        return value(online, p) + online.sum() - power_mw.sum() / 50

    with pytest.raises(jaxdrsc.StudyError, match=message):
        jaxdrsc.schedule(make(CHOSEN | {"surrogate.refine": refine}).with_index(odd, 0), "robust")


def test_no_piece_is_started_once_the_time_is_gone(small):
    spent = Options("highs", 1e-4, 1, pytest.fail, running=Budget.of(-60))
    constraint = RefinedConstraint(with_dip(small, 1, 0), CASES["robust"], spent)
    assert constraint.shortfall(np.eye(1, 3), np.ones((1, 1))) > 0
    assert constraint.pieces == []


def test_a_users_index_sees_whole_statuses_and_every_mode_is_held(make):
    study = make(REFINED, **star(3))

    def headroom(online, power_mw, p):
        """Each site by itself, with a limit of 0."""
        whole = jnp.all(online == jnp.round(online))
        return jnp.where(whole, jnp.min(50 / p[1:] - power_mw), jnp.nan)

    own = study.with_index(headroom, 0.0)
    found = jaxdrsc.schedule(own, "robust")
    most = 50 / (0.22 * (1 + 0.05 * K))
    assert (found.status, found.safe) == ("optimal", True)
    np.testing.assert_array_less(found.power_mw[0, ~own.is_source], most)
    np.testing.assert_allclose(found.power_mw[0, ~own.is_source], most, rtol=0.02)


def test_an_index_that_needs_machines_in_pairs_is_not_called_infeasible(make):
    study = make(**meshed(0, 6, 4))

    def pairs(online, power_mw, p):
        return (online[1] * online[2] + online[3] * online[4]) * 0.08 / p[0]

    expected = cheapest(study, lambda u, w: [] if u[1] * u[2] + u[3] * u[4] else [w[0] <= -1])
    found = jaxdrsc.schedule(study.with_index(pairs, 0.5), "nominal")
    assert (found.status, found.cost_per_h) == ("optimal", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(("scale", "offset"), [(1, 1000), (1e-11, 0)])
def test_neither_the_scale_nor_the_offset_of_an_index_matters(make, scale, offset):
    study = make(REFINED, **star(3))

    def headroom(online, power_mw, p):
        return offset + scale * jnp.min(0.5 / p[1:] - power_mw / 100)

    own = study.with_index(headroom, float(offset))
    found = jaxdrsc.schedule(own, "robust")
    np.testing.assert_allclose(
        found.power_mw[0, ~own.is_source], 50 / (0.22 * (1 + 0.05 * K)), rtol=0.02
    )
    assert found.audit.worst_distribution_violation_rate == pytest.approx(0.15, rel=0.15)
