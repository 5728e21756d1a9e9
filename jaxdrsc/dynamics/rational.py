"""A rational function through a noisy scan, with one set of poles for all its operating points.

    Y(s) = g·I + Σ_k (R_k + S_k·u_k) / (u_k² + 2ζ_k·u_k + 1),   u_k = s/ω_k

scikit-rf's vector fitting proposes the poles. It weighs all frequencies alike, so SciPy then moves
them to the least squares in units of the noise. The constant g > 0 is chosen and not fitted, which
makes the device a plain resistor far above the scan.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

_MOST_SECTIONS = 10
# The search for the order ends after this many in a row that are no better.
_PATIENCE = 2
# With this ζ a section is two real poles, 3,600 times apart.
_MOST_DAMPING = 30.0
# An entry's noise is taken on at least this size, in per unit or of the largest entry if less.
_LEAST_SIZE = 0.05
# Made-up points at these multiples of the highest frequency draw the fit loosely towards g.
_BEYOND = np.array([4.0, 8.0, 16.0, 32.0])
_LOOSENESS = 0.3
# A fit within this share of the stated noise is not worth another section.
_CLOSE_ENOUGH = 0.1
_RIDGE = 1e-4
_MOST_STEPS = 40
_STEPS_OF_A_REFIT = 3


class Rational(NamedTuple):
    """`sections` holds log ω and log ζ. `residues` holds all R_k, and then all S_k."""

    sections: Float[np.ndarray, "n 2"]
    residues: Float[np.ndarray, "points 2 2 2n"]
    conductance: float

    def at(self, hertz: Float[np.ndarray, " f"]) -> Complex[np.ndarray, "points f 2 2"]:
        terms = _basis(self.sections, 2j * np.pi * hertz)[0]
        return np.moveaxis(self.residues @ terms.T, -1, 1) + self.conductance * np.eye(2)


class Trial(NamedTuple):
    """`misfit` is the root mean square error in units of the stated noise."""

    rational: Rational
    misfit: float
    criterion: float


@dataclass(frozen=True, eq=False)
class Samples:
    """Each operating point's row is padded with a `weight` of 0. `counts` are the real lengths."""

    s: Complex[np.ndarray, "points f"]
    values: Complex[np.ndarray, "points 4 f"]
    weight: Float[np.ndarray, "points 4 f"]
    counts: np.ndarray
    conductance: float
    least_damping: float

    @property
    def is_measured(self) -> np.ndarray:
        return (np.arange(self.s.shape[1]) < self.counts[:, None])[:, None]

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest ω that were measured."""
        omega = self.s.imag[self.is_measured[:, 0]]
        return omega.min(), omega.max()


def samples_of(
    hertz: list[np.ndarray], admittances: list[np.ndarray], error: float, least_damping: float
) -> Samples:
    """From each operating point's rising frequencies, and its 2 by 2 matrices at them."""
    counts, top = np.array([len(row) for row in hertz]), max(row[-1] for row in hertz)
    conductance = float(np.mean([np.linalg.norm(y[-1], 2) for y in admittances]))
    s = np.full((len(hertz), counts.max() + len(_BEYOND)), 2j * np.pi * top)
    values, weight = np.zeros((len(s), 4, s.shape[1]), complex), np.zeros((len(s), 4, s.shape[1]))
    for point, (count, y) in enumerate(zip(counts, admittances, strict=True)):
        sizes = np.abs(y).reshape(count, 4).T
        floor = _LEAST_SIZE * sizes.max(axis=0).clip(1e-9, 1.0)
        s[point, :count] = 2j * np.pi * hertz[point]
        values[point, :, :count] = (y - conductance * np.eye(2)).reshape(count, 4).T
        weight[point, :, :count] = np.sqrt(2) / (error * np.maximum(sizes, floor))
    s[:, -len(_BEYOND) :] *= _BEYOND
    weight[..., -len(_BEYOND) :] = 1 / (_LOOSENESS * conductance)
    return Samples(s, values, weight, counts, conductance, least_damping)


def fit_orders(samples: Samples) -> list[Trial]:
    """The best order by the Bayesian information criterion, and then its rivals.

    Those are the higher orders that were tried, or the one below if there is none.
    """
    trials: list[Trial] = []
    best = 0
    for count in range(2, min(_MOST_SECTIONS, samples.counts.min() // 3) + 1):
        starts = [_vector_fit(samples, count)]
        if trials:
            starts.append(_with_one_more(samples, trials[-1].rational.sections))
        tried = (_refined(samples, start, _MOST_STEPS) for start in starts if start is not None)
        trials.append(min(tried, key=lambda trial: trial.criterion))
        best = int(np.argmin([trial.criterion for trial in trials]))
        if len(trials) > best + _PATIENCE:
            break
    return trials[best:] + (trials[-2:-1] if best == len(trials) - 1 else [])


def refits(samples: Samples, trial: Trial, count: int) -> list[Rational]:
    """Fits to the same fit with fresh noise, which is as stated or as large as the misfit."""
    rng, sections = np.random.default_rng(0), trial.rational.sections
    terms = _basis(sections, samples.s)[0]
    clean = trial.rational.residues.reshape(len(terms), 4, -1) @ terms.swapaxes(1, 2)
    noise = max(trial.misfit, 1.0) / np.where(samples.is_measured, samples.weight, np.inf)
    draws = rng.normal(size=(count, *clean.shape, 2)) @ np.array([1, 1j])
    scans = (replace(samples, values=clean + noise * draw) for draw in draws)
    return [_refined(scan, sections, _STEPS_OF_A_REFIT).rational for scan in scans]


def _basis(sections: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 2n terms at each s, and their derivatives in their own log ω and log ζ."""
    omega, zeta = np.exp(sections).T
    u = s[..., None] / omega
    low = 1 / (u**2 + 2 * zeta * u + 1)
    by_omega, by_zeta = 2 * u * (u + zeta) * low**2, -2 * zeta * u * low**2
    pairs = ((low, u * low), (by_omega, u * (by_omega - low)), (by_zeta, u * by_zeta))
    terms, by_omega, by_zeta = (np.concatenate(pair, axis=-1) for pair in pairs)
    return terms, by_omega, by_zeta


def _projected(samples: Samples, sections: np.ndarray) -> tuple[np.ndarray, ...]:
    """The best residues for these poles, the errors left, and Kaufman's slopes of those errors."""
    size = 2 * len(sections)

    def real(array: np.ndarray, below: np.ndarray) -> np.ndarray:
        weighted = samples.weight[..., None] * array
        below = np.broadcast_to(below, (*weighted.shape[:2], size, weighted.shape[3]))
        return np.concatenate([weighted.real, weighted.imag, below], axis=2)

    terms, *slopes = (part[:, None] for part in _basis(sections, samples.s))
    span, triangle = np.linalg.qr(real(terms, _RIDGE * np.eye(size)))
    wanted = real(samples.values[..., None], np.zeros(1))
    along = span.swapaxes(2, 3) @ wanted
    residues = np.linalg.solve(triangle, along).swapaxes(2, 3)
    halves = [np.add(*np.split(slope * residues, 2, axis=-1)) for slope in slopes]
    moves = real(np.stack(halves, axis=-1).reshape(*samples.values.shape, size), np.zeros(1))
    moves -= span @ (span.swapaxes(2, 3) @ moves)
    return residues, (span @ along - wanted)[..., 0], moves.reshape(-1, size)


def _refined(samples: Samples, start: np.ndarray, steps: int) -> Trial:
    from scipy.optimize import least_squares  # slow to import

    slowest, fastest = samples.span
    low = np.log(np.tile([slowest / 2, samples.least_damping], len(start)))
    high = np.log(np.tile([10 * fastest, _MOST_DAMPING], len(start)))
    last: dict[bytes, tuple] = {}

    def at(x: np.ndarray) -> tuple:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = _projected(samples, x.reshape(-1, 2))
        return last[x.tobytes()]

    x = least_squares(
        lambda x: at(x)[1].ravel(),
        start.ravel().clip(low + 1e-6, high - 1e-6),
        lambda x: at(x)[2],
        (low, high),
        ftol=1e-3,
        max_nfev=steps,
    ).x
    residues, errors, _ = at(x)
    squares = (_complex_errors(samples, errors) * samples.is_measured).sum()
    data, free = 8 * samples.counts.sum(), residues.size + x.size
    criterion = data * np.log(squares / data + _CLOSE_ENOUGH**2) + free * np.log(data) / 2
    rational = Rational(x.reshape(-1, 2), residues.reshape(-1, 2, 2, x.size), samples.conductance)
    return Trial(rational, float(np.sqrt(squares / (data - free))), float(criterion))


def _complex_errors(samples: Samples, errors: np.ndarray) -> Float[np.ndarray, "points 4 f"]:
    """The squared size of the error in each entry."""
    count = samples.s.shape[1]
    return errors[..., :count] ** 2 + errors[..., count : 2 * count] ** 2


def _with_one_more(samples: Samples, sections: np.ndarray) -> np.ndarray:
    """The new section starts at the frequency that is fitted worst."""
    errors = _complex_errors(samples, _projected(samples, sections)[1]).sum(axis=1)
    worst = samples.s.imag.ravel()[(errors * samples.is_measured[:, 0]).argmax()]
    return np.vstack([sections, np.log([worst, 0.5])])


def _vector_fit(samples: Samples, count: int) -> np.ndarray:
    """Sections for the operating point with most frequencies, and one above the scan."""
    from skrf import Frequency, Network  # slow to import
    from skrf.vectorFitting import VectorFitting

    point = len(samples.counts) - 1 - int(samples.counts[::-1].argmax())
    omega, rows = np.unique(samples.s[point, : samples.counts[point]].imag, return_index=True)
    values = samples.values[point][:, rows].T.reshape(-1, 2, 2)
    fitting = VectorFitting(Network(frequency=Frequency.from_f(omega / (2 * np.pi)), s=values))
    fitting.max_iterations = 10
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a start need not have converged, nor be passive
        fitting.vector_fit(0, count - 1, init_pole_spacing="log", enforce_dc=False)
    poles = np.asarray(fitting.poles)
    pairs, reals = poles[poles.imag != 0], np.sort(np.abs(poles[poles.imag == 0])).reshape(-1, 2)
    natural = np.concatenate([np.abs(pairs), np.sqrt(reals.prod(axis=1)), [3 * omega[-1]]])
    decay = np.concatenate([-pairs.real, reals.mean(axis=1), natural[-1:]])
    return np.log(np.column_stack([natural, decay / natural.clip(1e-9)]).clip(1e-9))
