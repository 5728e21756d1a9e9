"""Operating points: the sources' statuses, and what the gfl units give and have connected."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdrsc.study.outages import Outage


@dataclass(frozen=True, eq=False)
class Points:
    """Arrays have a row for each point, or no rows for one point. Statuses may be fractional."""

    online: np.ndarray
    power_mw: np.ndarray
    connected_mw: np.ndarray

    @classmethod
    def at_full_output(cls, online: Any, power_mw: Any) -> "Points":
        """With no more capacity connected than gives that output."""
        power_mw = np.asarray(power_mw, dtype=float)
        return cls(np.asarray(online, dtype=float), power_mw, power_mw)

    def __len__(self) -> int:
        return len(self.online)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.online[rows], self.power_mw[rows], self.connected_mw[rows])

    def __iter__(self) -> Iterator["Points"]:
        return (self[row] for row in range(len(self)))

    @property
    def table(self) -> np.ndarray:
        return np.concatenate([self.online, self.power_mw, self.connected_mw], axis=-1)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each distinct point, and for each row its place among those."""
        return np.unique(self.table, axis=0, return_index=True, return_inverse=True)[1:]

    def scaled(self, by: Any) -> "Points":
        """With the gfl units' output and capacity multiplied."""
        return Points(self.online, self.power_mw * by, self.connected_mw * by)

    def after(self, outage: Outage) -> "Points":
        """Without the units that the outage takes."""
        online, left = self.online.astype(float), np.ones(self.power_mw.shape[-1])
        online[..., list(outage.sources)] = left[list(outage.farms)] = 0.0
        return replace(self.scaled(left), online=online)
