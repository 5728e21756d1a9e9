"""The features X of a fit as a CVXPY expression of statuses and wind terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np


class Product(Protocol):
    """A feature multiplies the statuses of `sources` and the wind term of `group`, if any."""

    @property
    def sources(self) -> tuple[int, ...]: ...

    @property
    def group(self) -> int | None: ...


class WindTerms(NamedTuple):
    """Each is a block's output, or else its need, as a fraction of that at full output.

    `capacity_mw` is blocks by gfl units. A term lies between 0 and `most`.
    """

    capacity_mw: np.ndarray
    is_output: bool
    most: float


def feature_expression(
    features: Sequence[Product], online: Any, wind: Any, most_wind: float = 1.0
) -> tuple[Any, list[Any]]:
    """X, with McCormick's envelope for each product. It is exact once the status is 0 or 1."""
    import cvxpy as cp  # slow to import

    hours, sources = online.shape
    factors = cp.hstack([np.ones((hours, 1)), online, wind])
    places = [
        [1 + i for i in f.sources] + ([] if f.group is None else [1 + sources + f.group]) or [0]
        for f in features
    ]
    pairs = [pair for pair in places if len(pair) == 2]
    order = [p[0] if len(p) == 1 else factors.shape[1] + pairs.index(p) for p in places]
    if not pairs:
        return factors[:, order], []
    status, other = (factors[:, list(columns)] for columns in zip(*pairs, strict=True))
    product = cp.Variable(status.shape)
    links = [
        product >= 0,
        product <= most_wind * status,
        product <= other,
        product >= other - most_wind * (1 - status),
    ]
    return cp.hstack([factors, product])[:, order], links
