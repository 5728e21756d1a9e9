"""Dense algebra for many points of a small grid at once, or sparse algebra for a large one's.

`backend_of` makes the choice for a study. It changes how long a calculation takes, and no verdict.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.stability.definite import definite_inverse
from jaxdrsc.stability.reduction import farm_reduction
from jaxdrsc.stability.worst_point.subspace import Subspace
from jaxdrsc.stability.worst_point.whole_space import WholeSpace
from jaxdrsc.study.model import Study

# Above this many nodes, sparse algebra for one point beats dense algebra for a batch.
LARGE = 120


class Backend(NamedTuple):
    """What differs between the two.

    `space` finds the weakest modes, and a round of cuts follows `cut_modes` of them. A batch of
    points takes up to `batch_floats` of memory. `compact` stores a matrix for quick products.
    If a point `is_slow`, it is worth a thread, and a quick bound before the full calculation.
    """

    space: type[WholeSpace] | type[Subspace]
    cut_modes: int
    batch_floats: int
    compact: Callable[[np.ndarray], Any]
    inverses: Callable[[np.ndarray], np.ndarray]
    is_slow: bool

    def batches(self, points: int, floats_each: int) -> list[slice]:
        size = max(self.batch_floats // floats_each, 1)
        return [slice(start, start + size) for start in range(0, points, size)]


def _sparse_if_mostly_zero(matrix: np.ndarray) -> Any:
    return sp.csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix


def _definite_inverses(matrices: np.ndarray) -> np.ndarray:
    return np.array([definite_inverse(matrix) for matrix in matrices])


DENSE = Backend(WholeSpace, 3, 3_000_000, np.asarray, np.linalg.inv, is_slow=False)
SPARSE = Backend(Subspace, 10, 0, _sparse_if_mostly_zero, _definite_inverses, is_slow=True)


def is_large(study: Study) -> bool:
    """Whether the sources, the uncertain lines and the plants lie on more than `LARGE` nodes."""
    return len(farm_reduction(study).kept) > LARGE


def backend_of(study: Study) -> Backend:
    return SPARSE if is_large(study) else DENSE
