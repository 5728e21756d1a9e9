"""An admittance scan as its file gives it, before the study's keys say how to read the numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Sweep(NamedTuple):
    """2 by 2 matrices at one operating `point` of P, Q and V, which a file need not give."""

    sheet: str
    point: tuple[float, float, float] | None
    hertz: np.ndarray
    admittance: np.ndarray


@dataclass(frozen=True)
class ScanFile:
    """Two are equal if their names and numbers are. `flow` holds the MW, Mvar and kV of Z-tool."""

    name: str
    flow_name: str | None
    digest: str
    sweeps: tuple[Sweep, ...] = field(compare=False)
    is_siemens: bool = False
    q_lags: bool = False
    flow: tuple[float, float, float] | None = None
