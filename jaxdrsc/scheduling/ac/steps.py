"""From shunts and taps that move smoothly to their steps."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid


def stages(grid: AcGrid) -> Iterator[np.ndarray]:
    """Which controls are held together. The coarse shunts go first, so that taps can make up."""
    has_steps = np.array([not control.is_smooth for control in grid.controls], dtype=bool)
    yield from (some for some in (has_steps & ~grid.is_tap, has_steps & grid.is_tap) if some.any())


def rounded(grid: AcGrid, settings: np.ndarray) -> np.ndarray:
    """The last axis runs over the controls."""
    nearest = [
        [control.nearest(value) for control, value in zip(grid.controls, row, strict=True)]
        for row in settings.tolist()
    ]
    return np.reshape(nearest, settings.shape)


def best_step(grid: AcGrid, held: np.ndarray, slope: np.ndarray, tried: set[bytes]) -> np.ndarray:
    """One period's settings after the step that promises most, and that leads to none that were
    `tried`. `slope` is the rise of the cost with each control's ratio."""
    options, now = [], grid.ratios(held)
    for i, control in enumerate(grid.controls):
        if control.is_smooth or np.isnan(held[i]):
            continue
        at = control.steps.index(held[i])
        for step in control.steps[max(at - 1, 0) : at + 2]:
            moved = held.copy()
            moved[i] = step
            if (change := slope[i] * (grid.ratios(moved)[i] - now[i])) < 0:
                options.append((change, moved))
    untried = (option for option in options if option[1].tobytes() not in tried)
    return min(untried, key=lambda option: option[0], default=(0.0, held))[1]
