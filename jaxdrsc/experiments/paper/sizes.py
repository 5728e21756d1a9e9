"""How large the experiments are: in full, or just large enough to see that they work."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxdrsc.inputs.loading import load_study
from jaxdrsc.runtime.progress import silent
from jaxdrsc.study.model import Study


@dataclass(frozen=True)
class Size:
    draws: int = 15_000
    draws_118: int = 4_096
    cvs: tuple[float, ...] = (0.05, 0.1, 0.15, 0.2)
    # At 1 GW too few training points are near the limit for the reference ν to give a fit.
    wind_gw: tuple[float, ...] = (2, 2.5, 3, 3.5, 4, 5, 6)
    margins: tuple[float, ...] = (0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.1, 0.15, 0.2)
    variance_ratios: tuple[float, ...] = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4)
    window_h: int = 24
    # For each study: the steps to roll, the gap, and the seconds allowed for a step.
    rolls: tuple[tuple[str, int, float, float], ...] = (
        ("ieee39", 24, 1e-4, 30),
        ("ieee39-stochastic", 24, 1e-4, 30),
        ("ieee118", 4, 1e-2, 20),
    )
    overrides: dict[str, dict[str, Any]] = field(default_factory=dict)
    progress: Callable[[str], None] = silent

    def study(self, name: str = "ieee39") -> Study:
        return load_study(name, self.overrides.get(name))


QUICK = Size(
    draws=256,
    draws_118=32,
    cvs=(0.05, 0.2),
    wind_gw=(3, 6),
    margins=(0, 0.1),
    variance_ratios=(0, 1),
    window_h=5,
    rolls=(("ieee39", 2, 1e-4, 30), ("ieee39-stochastic", 1, 1e-4, 30)),
    overrides={
        "ieee39": {"schedule.hours": 3, "uncertainty.refits": 128},
        "ieee118": {"surrogate.samples": 2500},
    },
)
