"""A user's index, fixed as it was when the study was given it.

JAX keeps what it compiles under the identity of a function. A function whose gain has changed is
still the same function, so without this a new study would be judged by the old program.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.own.overreach import overreach
from jaxdrsc.study.own.portable import Portable

Point = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Untraceable(StudyError):
    """The user's function raised an error."""


class OwnIndex:
    def __init__(self, function: Callable[..., Any], point: Point) -> None:
        self._function, self._point = Portable(function, "index"), point
        self.name = self._function.name
        self._traced: dict[tuple, Callable[..., Any]] = {}
        self._digest: str | None = None
        with suppress(_Untraceable):  # a later, longer p may suit it, so it raises where it is used
            self._frozen(*point)

    def __call__(self, online: Any, power_mw: Any, p: Any) -> Any:
        point = [jnp.asarray(part, dtype=float) for part in (online, power_mw, p)]
        return self._frozen(*point)(*point)

    def program(self, *point: np.ndarray) -> str:
        """The computation as text, with the values that it closes over."""
        return jax.jit(lambda *args: self(*args)).lower(*point).as_text()

    def _frozen(self, *point: Any) -> Callable[..., Any]:
        """Traced once for each size of the arguments, which uncertain lines can change."""
        shapes = tuple(np.shape(part) for part in point)
        if shapes not in self._traced:
            self._require_unchanged()
            try:
                snapshot = _snapshot(self._function, shapes)
            except StudyError:
                raise
            except Exception as error:
                raise _Untraceable(
                    f"the index {self.name} must be a JAX function of (online, power_mw, p) that "
                    f"returns one real number, but it raised {type(error).__name__}: {error}"
                ) from error
            self._require_within(shapes)
            self._traced[shapes] = snapshot
        return self._traced[shapes]

    def _require_within(self, shapes: tuple) -> None:
        point = tuple(np.resize(*pair) for pair in zip(self._point, shapes, strict=True))
        if found := overreach(self._function, point):
            online, power_mw, p = map(len, point)
            raise StudyError(
                f"the index {self.name} reads past the end of an argument: {found}. online has "
                f"{online} entries, power_mw {power_mw} and p {p}; to lengthen p, pass "
                "parameters to with_index, or set uncertainty.lines before it"
            )

    def __getstate__(self) -> dict[str, Any]:
        """A traced program cannot be sent to a worker. The function goes, with a digest of it."""
        return self.__dict__ | {"_traced": {}, "_digest": self._first_digest()}

    def _first_digest(self) -> str | None:
        """Of the program as `with_index` found it. None if it could not be traced."""
        if self._digest is None and (first := self._traced.get(self._shapes)):
            self._digest = _digest(first, self._shapes)
        return self._digest

    @property
    def _shapes(self) -> tuple:
        return tuple(part.shape for part in self._point)

    def _require_unchanged(self) -> None:
        """Before the function is traced again. Its value at one point would not show a change."""
        if (first := self._first_digest()) is None:
            return
        if _digest(_snapshot(self._function, self._shapes), self._shapes) != first:
            raise StudyError(
                f"the index {self.name} is no longer what it was when with_index was called; "
                "call with_index again after changing a value that it uses, or bind that value, "
                "as in functools.partial"
            )


def _digest(snapshot: Callable[..., Any], shapes: tuple) -> str:
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    with jax.core.eval_context():
        lowered = jax.jit(snapshot).trace(*arguments).lower(lowering_platforms=("cpu",))
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def _snapshot(function: Callable[..., Any], shapes: tuple) -> Callable[..., Any]:
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]

    def real(*point: Any) -> Any:
        if jnp.iscomplexobj(value := jnp.asarray(function(*point))):
            raise TypeError("its result is complex")
        return value.astype(float)

    traced = jax.make_jaxpr(real)(*arguments)
    # NumPy arrays can be changed in place, so the snapshot takes its own.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
    return lambda *args: jax.core.eval_jaxpr(traced.jaxpr, constants, *args)[0]
