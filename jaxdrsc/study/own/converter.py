"""A researcher's own converter, fixed as it was when the study was given it."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxdrsc.dynamics.converter import Dynamics, SetPoint
from jaxdrsc.dynamics.gains import CONNECTION
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.own.portable import Portable
from jaxdrsc.study.settings import ConverterSettings


@dataclass(frozen=True, eq=False)
class OwnConverter:
    """`program` is the computation as text, with the values that it closes over."""

    name: str
    model: Dynamics
    gains: dict[str, float]
    program: str


def own_converter(
    name: str, function: Callable[..., Any], gains: Mapping[str, Any], states: Sequence[float]
) -> OwnConverter:
    if not isinstance(name, str) or not name.strip():
        raise StudyError(f"a converter needs a name, not {name!r}")
    gains = {**CONNECTION, **gains}
    for gain, value in gains.items():
        if gain in ConverterSettings.model_fields:
            raise StudyError(f"the converter {name} cannot call a gain {gain}; rename it")
        is_zero = gain == "x_step_up_pu" and value == 0
        if not (isinstance(value, Real) and (0 < float(value) < math.inf or is_zero)):
            raise StudyError(f"the converter {name} has {gain} = {value!r}; it must be positive")
    guess, gains = np.asarray(states, dtype=float), {k: float(v) for k, v in gains.items()}
    if guess.ndim != 1 or not guess.size:
        raise StudyError(f"the converter {name} needs states: a rough steady value for each state")
    # The copy keeps the values that the function closes over, whatever happens to them later.
    frozen = pickle.loads(pickle.dumps(Portable(function, "converter")))
    try:
        traced = jax.jit(frozen.__call__).trace(guess, 1 + 0j, gains, SetPoint(1.0))
        rates, voltage = traced.out_info
        is_shaped = (rates.shape, rates.dtype.kind, voltage.shape) == (guess.shape, "f", ())
    except Exception as error:
        raise StudyError(
            f"the converter {name} must be a JAX function of (states, current, gains, set_point) "
            f"that returns (rates, voltage), but it raised {type(error).__name__}: {error}"
        ) from error
    if not is_shaped:
        raise StudyError(
            f"the converter {name} must return {len(guess)} real rates, one for each state, and "
            "one complex voltage"
        )
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    return OwnConverter(name, Dynamics(frozen, tuple(guess.tolist())), gains, program)
