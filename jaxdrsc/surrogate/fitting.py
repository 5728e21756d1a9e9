"""Fit a study's surrogate at the mean parameters, and expose the map p -> K."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, as_vector, true_index
from jaxdrsc.stability.reduction import require_float64
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.active_set import FREE
from jaxdrsc.surrogate.choice import (
    Score,
    choose_form,
    fit_and_predict,
    require_numbers,
    require_solved,
    score,
)
from jaxdrsc.surrogate.design import Design, build_design
from jaxdrsc.surrogate.features import Feature, build_features, has_products
from jaxdrsc.surrogate.forms import Form
from jaxdrsc.surrogate.labels import Labeller, build_labeller, labels
from jaxdrsc.surrogate.regression import Fit, regress
from jaxdrsc.surrogate.training import TrainingSet, enumerate_points, sample_points

_AUTOMATIC_POINTS = 20_000
_FEW_FEATURES, _FEW_PARAMETERS = 32, 32
Labelling = Callable[[Labeller, np.ndarray], Any]


@compiled
def true_labels(source: Labeller, p: np.ndarray) -> Array:
    """It has a name of its own, so that a surrogate can be pickled with it."""
    return labels(source, p)


class Regression(NamedTuple):
    """Everything that K depends on but p."""

    labeller: Labeller
    design: Design
    form: Form

    def with_form(self, **values: Any) -> "Regression":
        """With these numbers in the form, which may be traced. None keeps the form's own."""
        given = {name: _one_number(name, v) for name, v in values.items() if v is not None}
        return self._replace(form=replace(self.form, **given))


def _one_number(name: str, value: Any) -> Any:
    try:
        number = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise StudyError(f"{name} must be a number, not {value!r}") from None
    if number.shape != ():
        raise StudyError(f"{name} has shape {number.shape}; it must be one number")
    # A traced value cannot raise, so one that is not positive fails the fit, as a bad p does.
    return number if name == "limit" else number * jnp.where(number > 0, 1.0, jnp.nan)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`settings` holds the values used, whether given or chosen."""

    study: Study
    features: tuple[Feature, ...]
    training: TrainingSet
    problem: Regression
    settings: dict[str, Any]
    fit: Fit
    labels: np.ndarray
    fitted: np.ndarray
    labelling: Labelling

    @property
    def coefficients(self) -> np.ndarray:
        return np.asarray(self.fit.coefficients)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    @property
    def active_constraints(self) -> int:
        return int((self.fit.held != FREE).sum())

    @property
    def score(self) -> Score:
        return score(self.labels, self.fitted, self.study.limit)

    @property
    def is_piece(self) -> bool:
        return not {"levels", "samples"} & set(self.settings)

    def shifted(self, by: np.ndarray) -> "Surrogate":
        """With these constants added to K. That of the feature 1 is the negative of a backoff."""
        return replace(
            self,
            settings=self.settings | {"backoff": self.settings["backoff"] - float(by[0])},
            fit=self.fit._replace(coefficients=self.coefficients + by),
            fitted=self.fitted + np.asarray(self.problem.design.times(jax.device_put(by))),
        )

    def relabelled(self, labelling: Labelling) -> "Surrogate":
        """A fit to `labelling(labeller, p)` in place of the true index."""
        return fit_points(self.study, self.features, self.training, self.settings, labelling)


def refit(problem: Regression, p: Float[Array, " p"]) -> Fit:
    return regress(problem.design, problem.form, labels(problem.labeller, p))


_coefficients = jax.jit(lambda problem, p: refit(problem, p).coefficients)


def coefficient_map(study: Study) -> Callable[..., Array]:
    """The JAX function p -> K, for `jit`, `vmap`, `jacfwd`, `jacrev` and `hessian`.

    A regression that fails at the mean raises here. At another p, K is NaN where it fails,
    since compiled code cannot raise.

    The keywords `limit`, `nu`, `big_m` and `steepness` replace the fit's own values, and can be
    differentiated too. The training points, the features and the backoff stay the study's.
    """
    problem = fit_surrogate(study).problem

    def coefficients(
        p: Any, *, limit: Any = None, nu: Any = None, big_m: Any = None, steepness: Any = None
    ) -> Array:
        varied = problem.with_form(limit=limit, nu=nu, big_m=big_m, steepness=steepness)
        return _coefficients(varied, as_vector(study, "p", p))

    return coefficients


class HasSurrogate(Protocol):
    """A schedule's piece is one."""

    @property
    def surrogate(self) -> Surrogate: ...


def surrogate_of(source: Study | HasSurrogate) -> Surrogate:
    """A study's one fit, or the regression of a piece."""
    if isinstance(source, Study):
        return fit_surrogate(source)
    if not isinstance(fit := getattr(source, "surrogate", None), Surrogate):
        raise StudyError(f"a fit comes from a study or a piece, not {type(source).__name__}")
    return fit


def fit_surrogate(study: Study) -> Surrogate:
    require_float64()
    return _fitted(study)


@lru_cache(maxsize=8)
def _fitted(study: Study) -> Surrogate:
    with jax.core.eval_context():  # the result is cached, so it must hold no caller's tracers
        index, given = true_index(study), study.settings.surrogate
        features = build_features(study, index.grid)
        size = _training_size(study, len(features))
        if "levels" in size:
            training = enumerate_points(study, size["levels"])
        else:
            training = sample_points(study, index, size["samples"], given.seed)
        surrogate = fit_points(study, features, training, size)
        magnitude = np.abs(surrogate.coefficients)
        keep = magnitude >= given.prune * magnitude[1:].mean()
        kept = (features[0], *(f for f, k in zip(features[1:], keep[1:], strict=True) if k))
        return surrogate if kept == features else fit_points(study, kept, training, size)


def is_small(study: Study) -> bool:
    """Whether the study's fit takes so little time that any run may as well report it."""
    features = (1 + len(study.switchable)) * (1 + len(study.needs.blocks))
    return features <= _FEW_FEATURES and len(study.uncertainty.mean) <= _FEW_PARAMETERS


def is_enumerated(study: Study) -> bool:
    return "levels" in _training_size(study, 0)


def _training_size(study: Study, features: int) -> dict[str, int]:
    given = study.settings.surrogate
    if given.levels:
        return {"levels": given.levels}
    if given.samples:
        return {"samples": given.samples}
    for levels in (40, 20, 10):
        if (
            2 ** len(study.switchable) * levels ** len(study.needs.blocks)
            <= 2.5 * _AUTOMATIC_POINTS
        ):
            return {"levels": levels}
    least = _AUTOMATIC_POINTS if has_products(study) else 0
    return {"samples": min(max(least, 50 * features), limits.TRAINING_POINTS)}


def fit_points(
    study: Study,
    features: tuple[Feature, ...],
    training: TrainingSet,
    settings: dict[str, Any],
    labelling: Labelling = true_labels,
    form_of: Callable[[np.ndarray], Form] | None = None,
    index: TrueIndex | None = None,
) -> Surrogate:
    labeller = build_labeller(study, index or true_index(study), training)
    design = build_design(features, training)
    g = np.asarray(labelling(labeller, study.uncertainty.mean))
    require_numbers(study, training, g)
    form = form_of(g) if form_of else choose_form(study, design, g)
    _, fit, fitted = jax.device_get(fit_and_predict(design, form, g))
    require_solved(fit.status)
    names = ("nu", "backoff") if form.hard else ("nu", "big_m", "steepness", "backoff")
    settings = settings | {name: getattr(form, name) for name in names}
    problem = Regression(labeller, design, form)
    return Surrogate(study, features, training, problem, settings, fit, g, fitted, labelling)
