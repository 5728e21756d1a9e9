"""How often a schedule is unstable, by the eigenvalues at drawn gains and reactances."""

import numpy as np

from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.findings import operating_points
from jaxdrsc.audit.eigenvalues.modes import largest_growth
from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


def unstable_draws(study: Study, record: Record, count: int, seed: int = 0) -> np.ndarray:
    """Draws by rows, in the intact grid. All plants of a converter share its drawn gains.

    Gains and factors are drawn as the converters state them, and independently of the reactances.
    """
    rng, uncertainty = np.random.default_rng(seed), study.uncertainty.of_reactances
    points = operating_points(study, record)
    firsts, place_of = points.distinct()
    hours = [Plants(study, point) for point in points[firsts]]
    unstable = np.zeros((count, len(hours)), dtype=bool)
    with one_blas_thread():
        for draw in range(count):
            reactances = uncertainty.from_standard(rng.normal(size=len(uncertainty.mean)))
            factors, gains = zip(*(_draw(c, rng) for c in study.converters), strict=True)
            for place, plants in enumerate(hours):
                if len(plants.farms) and plants.has_source:
                    system = equivalent(plants.system(reactances, np.array(factors), gains))[0]
                    unstable[draw, place] = not largest_growth(system) < 0
                else:
                    unstable[draw, place] = len(plants.farms) > 0
    return unstable[:, place_of]


def _draw(converter: Converter, rng: np.random.Generator) -> tuple[float, dict[str, float] | None]:
    """Beside drawn gains the factor only ranks the network's modes, so first order will do."""
    if not (converter.factor and converter.gain_cv):
        return max(rng.normal(1.0, converter.factor_std), 1e-3), None
    scores = rng.normal(size=len(converter.gains))
    gains = {name: float(gain) for name, gain in converter.factor.draw(scores).items()}
    return float(np.exp(converter.factor.elasticities @ (converter.factor.spread * scores))), gains
