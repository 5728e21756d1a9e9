"""Find an index that reads past the end of p. JAX would give it the last entry without a word."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify

Point = tuple[np.ndarray, ...]


def overreach(function: Callable[..., Any], point: Point) -> str | None:
    """What a function that can be traced reads out of bounds at this point, if anything."""
    with jax.core.eval_context():
        return _by_numpy(function, point) or _by_checkify(function, point)


class _Watched(np.ndarray):
    """NumPy refuses an entry past the end. This also refuses a slice that runs past it."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and self.ndim == 1:
            for end in (key.start, key.stop):
                if isinstance(end, int | np.integer) and abs(int(end)) > len(self):
                    raise IndexError(f"a slice reaches {end} in {len(self)} entries")
        return super().__getitem__(key)


def _by_numpy(function: Callable[..., Any], point: Point) -> str | None:
    """A slice is cut short before it is traced, so only the function itself can show one."""
    online, power_mw, p = point
    with suppress(Exception), np.errstate(all="ignore"):  # it may need p to be a JAX array
        try:
            jax.eval_shape(lambda *rest: function(*rest, p.copy().view(_Watched)), online, power_mw)
        except IndexError as error:
            return str(error)
    return None


def _by_checkify(function: Callable[..., Any], point: Point) -> str | None:
    """This sees into `jit` and loops, and through whatever was computed from the arguments."""
    checked = checkify.checkify(lambda *args: function(*args), checkify.index_checks)
    with suppress(Exception):  # checkify does not support every transformation
        found = jax.jit(lambda *args: checked(*args)[0])(*point).get()
        if found and any(f"shape {part.shape}" in found for part in point):
            return found.partition(": ")[2].strip(". ")
    return None
