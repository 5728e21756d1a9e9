"""A user's function that survives `pickle`, also if it is a lambda or lives in a notebook."""

import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from jaxdrsc.study.errors import StudyError

# A function may refer to the very study that holds it. One pickler must then see the whole cycle.
_IS_PACKING = ContextVar("is_packing", default=False)


class Portable:
    """`pickle` stores only a function's name, so this one goes with its code and its values."""

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        if not callable(function):
            raise StudyError(f"the {role} must be a function, not {type(function).__name__}")
        self.function, self.role = function, role
        self.name: str = getattr(function, "__name__", role)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        if _IS_PACKING.get():
            return self.__dict__
        token = _IS_PACKING.set(True)
        try:
            return self.__dict__ | {"function": cloudpickle.dumps(self.function)}
        except (pickle.PicklingError, TypeError) as error:
            raise StudyError(
                f"the {self.role} {self.name} uses a value that cannot be pickled: {error}"
            ) from None
        finally:
            _IS_PACKING.reset(token)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(state["function"], bytes):
            self.function = pickle.loads(state["function"])
