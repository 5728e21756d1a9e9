"""How much of each gfl unit is connected. A plant curtails by disconnecting converters."""

from collections.abc import Sequence

import numpy as np

from jaxdrsc.study.units import Unit, column


def connection_terms(farms: Sequence[Unit], availability: np.ndarray) -> tuple[np.ndarray, ...]:
    """`fixed_mw` and `per_mw` in C = fixed_mw + per_mw·P, each shaped as `availability` is."""
    is_store, is_available = column(farms, "energy_mwh") > 0, availability > 0
    stays = is_store | (is_available & (column(farms, "stays_connected") > 0))
    follows = is_available & ~stays
    return stays * column(farms, "p_max_mw"), follows / np.where(follows, availability, 1.0)


def connected_mw(
    farms: Sequence[Unit], availability: np.ndarray, power_mw: np.ndarray
) -> np.ndarray:
    """The last axis runs over the gfl units.

    A schedule from elsewhere may take more than is available. Then the whole plant is connected.
    """
    fixed_mw, per_mw = connection_terms(farms, availability)
    capacity, output = column(farms, "p_max_mw"), np.abs(power_mw)
    is_beyond = output > availability * capacity + 1e-6
    return np.where(is_beyond, capacity, np.minimum(fixed_mw + per_mw * output, capacity))
