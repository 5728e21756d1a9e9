"""Everything that devices share. As a script it saves the results, on the devices that JAX has."""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec

import jaxdrsc
from jaxdrsc.audit.index.draws import index_spread
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.gains import PUBLISHED
from jaxdrsc.dynamics.withstand import withstand_ratios
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.study.points import Points
from tests.support import oracles

FACTOR_AND_LINE = {
    "stability.index": "withstand",
    "stability.converter": "v",
    "stability.limit": 1.0,
    "converters.v.withstand_scr": 2.5,
    "converters.v.cv": 0.04,
    "uncertainty.lines": [{"from_bus": 2, "to_bus": 5}],
}


def derivatives(study):
    mesh, rows = jax.make_mesh((jax.device_count(),), ("points",)), PartitionSpec("points")
    terms = jaxdrsc.sensitivity_map(study)

    def with_gradient(p):
        return *terms(p), jax.grad(lambda q: (terms(q)[1] ** 2).sum())(p)

    shared = jax.shard_map(jax.vmap(with_gradient), mesh=mesh, in_specs=rows, out_specs=rows)
    points = np.linspace(0.9, 1.1, 8)[:, None] * study.uncertainty.mean
    return jax.jit(shared)(jax.device_put(points, jax.NamedSharding(mesh, rows)))


def monte_carlo(study):
    drawn = jaxdrsc.monte_carlo(study, 1100, 1)
    return drawn.mean, drawn.covariance


def withstand(_):
    gains = PUBLISHED | {"pll_kp": np.linspace(30, 70, 50)}
    return withstand_ratios(Dynamics(), gains, 1.0)


def on_the_limit(study):
    """Two hours with a source off, the first of which has a gSCR at the limit."""
    online, power_mw = np.ones((2, len(study.sources))), np.full((2, len(study.farms)), 100.0)
    online[:, 1], power_mw[1, 0] = 0, 90
    power_mw *= oracles.gscr(study, online[0], power_mw[0], study.uncertainty.mean) / study.limit
    return Points.at_full_output(online, power_mw)


def audit(study):
    return index_spread(index_requirement(study), on_the_limit(study))


def other_audits(study):
    variants = (
        study.with_settings({"stability.index": "scr"}),
        study.with_settings(FACTOR_AND_LINE),
        study.with_index(jaxdrsc.stability_index(study)),
    )
    points = on_the_limit(study)
    return [part for other in variants for part in index_spread(index_requirement(other), points)]


PARTS = {f.__name__: f for f in (derivatives, monte_carlo, withstand, audit, other_audits)}

if __name__ == "__main__":
    part, folder, path = sys.argv[1:]
    results = PARTS[part](jaxdrsc.load_study(folder))
    np.savez(path, *results, devices=jax.device_count())
