"""The failures nearest to the mean, one for each way in which an operating point can fail.

The search is local, from a ray for every mode and site. Each point that it returns does fail.
"""

from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.index.limit_state import LimitState
from jaxdrsc.stability.reduction import unit

# A point counts only if it fails by more than round-off, so that any program finds it failing.
_CLEARLY = 1e-10
# Every ray that meets a failure is followed. Others may yet turn towards one, so a few are too.
_HOPEFUL_RAYS = 48
# So many of the nearest failing draws start a ray of their own.
_DRAWN_RAYS = 16
_SECANT_STEPS = 60
_SAME_RAY = 1 - 1e-4


class Failures(NamedTuple):
    """`nearest` holds distinct failing scores in order of distance. It may have no rows.

    `rays` and `lengths` are where the search started, and how far along each ray it first failed.
    """

    nearest: np.ndarray
    rays: np.ndarray
    lengths: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.nearest[0])) if len(self.nearest) else np.inf


def nearest_failures(
    state: LimitState, steps: int = 12, seen: np.ndarray | None = None
) -> Failures:
    """Each ray turns towards the normal of the limit, for at most `steps` steps.

    Rays also go through the scores that were `seen` to fail, which may lie in a narrow region.
    """
    nothing = np.zeros((0, state.size))
    if state.at_mean() > 0:
        return Failures(np.zeros((1, state.size)), nothing, np.zeros(0))
    if not state.size:
        return Failures(nothing, nothing, np.zeros(0))
    rays = state.rays()
    # A little noise takes a ray off a saddle, and gives a direction to one that had none.
    noise = unit(np.random.default_rng(0).normal(size=rays.shape))
    rays = unit(rays + 2e-3 * noise)
    seen = state.drawn_failures() if seen is None else seen
    seen = seen[np.argsort(np.linalg.norm(seen, axis=1))[:_DRAWN_RAYS]]
    rays = np.vstack([rays[_first_of_each(rays)], unit(seen)])
    # A ray is first tried at twice its guess.
    guesses = np.append(np.ones(len(rays) - len(seen)), np.linalg.norm(seen, axis=1) / 2)
    lengths = crossings(state, rays, guesses, growth=1.0, tolerance=1e-2)
    order = np.argsort(lengths, kind="stable")[: max(np.isfinite(lengths).sum(), _HOPEFUL_RAYS)]
    rays, lengths = rays[order], lengths[order]

    turned, guesses = _turn(state, rays, np.minimum(lengths, state.reach), steps)
    tried = np.vstack([turned, rays[:1]])  # an index with no useful gradient may fail only there
    found = crossings(state, tried, np.append(guesses, min(lengths[0], state.reach)))
    if found[-1] >= found[:-1].min():
        found[-1] = np.inf
    order = np.argsort(found)[: np.isfinite(found).sum()]
    order = order[_first_of_each(tried[order])]
    return Failures(tried[order] * found[order, None], rays, lengths)


def crossings(
    state: LimitState,
    rays: np.ndarray,
    guesses: np.ndarray,
    origin: np.ndarray | float = 0.0,
    growth: float = 1e-4,
    tolerance: float = _CLEARLY,
) -> np.ndarray:
    """How far from the safe `origin` each ray has just failed; inf if not within reach.

    A bracket widens from the guess, and the Illinois method closes it from the failing side.
    """

    def excess(which: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return state(origin + lengths[:, None] * rays[which]) - _CLEARLY

    live = np.arange(len(rays))
    ends, values = np.zeros((2, 2, len(rays)))
    values[0], ends[1] = excess(live[:1], np.zeros(1)), np.inf
    trial = np.array(guesses, dtype=float)
    while len(live):
        trial[live] = np.minimum(np.maximum(trial[live], 1e-9) * (1 + growth), state.reach)
        found = excess(live, trial[live])
        side = (found > 0).astype(int)
        ends[side, live], values[side, live] = trial[live], found
        live, growth = live[(found <= 0) & (trial[live] < state.reach)], min(30 * growth, 1.0)

    live = np.flatnonzero(np.isfinite(ends[1]) & (values[1] > tolerance))
    last = np.full(len(rays), -1)
    for step in range(_SECANT_STEPS):
        if not len(live):
            break
        share = values[0, live] / (values[0, live] - values[1, live]) if step < 20 else 0.5
        middle = ends[0, live] + share * (ends[1, live] - ends[0, live])
        found = excess(live, middle)
        side = (found > -_CLEARLY / 2).astype(int)
        ends[side, live], values[side, live] = middle, found
        values[1 - side, live] *= np.where(side == last[live], 0.5, 1.0)
        last[live] = side
        closed = ends[1, live] - ends[0, live] < tolerance * ends[1, live]
        live = live[~(closed | ((side == 1) & (found <= tolerance)))]
    return ends[1]


def _first_of_each(rays: np.ndarray) -> np.ndarray:
    return ~np.tril(rays @ rays.T > _SAME_RAY, -1).any(axis=1)


def _turn(
    state: LimitState, rays: np.ndarray, lengths: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Hasofer-Lind iteration, with a step that halves whenever a ray swings back."""
    rays, lengths = rays.copy(), lengths.copy()
    live, pace, before = np.arange(len(rays)), np.full(len(rays), 0.8), np.zeros(rays.shape)
    merged = np.zeros(len(rays), dtype=bool)
    for _ in range(steps):
        here = lengths[live, None] * rays[live]
        value, slope = state.linearised(here)
        turn = unit(slope) - rays[live]
        pace[live] *= np.where((turn * before[live]).sum(axis=1) < 0, 0.5, 1.0)
        rays[live], before[live] = unit(rays[live] + pace[live, None] * turn), turn
        old = lengths[live]
        lengths[live] = step_to_limit(value, slope, here, rays[live], old, state.reach)
        merged[live] = ~_first_of_each(rays[live])
        moving = (np.linalg.norm(turn, axis=1) > 1e-5) | (abs(lengths[live] - old) > 1e-5 * old)
        if not len(live := live[moving & ~merged[live]]):
            break
    return rays[~merged], lengths[~merged]


def step_to_limit(
    value: np.ndarray,
    slope: np.ndarray,
    here: np.ndarray,
    rays: np.ndarray,
    lengths: np.ndarray,
    reach: float,
) -> np.ndarray:
    """Where each ray meets the limit as linearised `here`, within a factor of 2 of `lengths`."""
    rise = (slope * rays).sum(axis=1)
    wanted = ((slope * here).sum(axis=1) - value) / np.maximum(rise, 1e-100)
    return wanted.clip(lengths / 2, 2 * lengths).clip(1e-9, reach)
