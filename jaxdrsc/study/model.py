"""The `Study`: a network, its units and profiles, and settings that agree with them."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxdrsc.study.assumptions import assumptions
from jaxdrsc.study.checks.conflicts import require_consistent
from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.fingerprint import fingerprint
from jaxdrsc.study.own.constraints import Features, OwnConstraints, takes_features
from jaxdrsc.study.own.joint_index import joint_index
from jaxdrsc.study.own.parameters import parse_parameters
from jaxdrsc.study.parameters import build_uncertainty
from jaxdrsc.study.period import scheduled_profiles
from jaxdrsc.study.samples import Samples, as_samples
from jaxdrsc.study.settings import SCALED_SETTINGS, Settings, overridden, parse_settings


@dataclass(frozen=True, eq=False, repr=False)
class Study(StudyData):
    """Make one with `load_study` or `study_from_frames`; vary it with the `with_` methods."""

    def __post_init__(self) -> None:
        require_consistent(self)

    def __repr__(self) -> str:
        return (
            f"Study({self.name!r}: {len(self.network.buses)} buses, {len(self.sources)} sources, "
            f"{len(self.farms)} gfl units, {self.hours} hours)"
        )

    def with_settings(self, overrides: Mapping[str, Any]) -> "Study":
        """A copy with settings changed, as in `{"uncertainty.cv": 0.1}`. None clears one."""
        notes = list(self.notes)
        raw = overridden(self.settings.model_dump(exclude_none=True), overrides, notes)
        section = raw.get("uncertainty")
        table = section.pop("samples", None) if isinstance(section, dict) else None
        settings, whole = parse_settings(raw, self.name), self.whole_profiles or self.profiles
        settings, samples = self._with_samples(settings, table)
        part = scheduled_profiles(whole, settings.schedule)
        return replace(
            self,
            settings=settings,
            notes=tuple(dict.fromkeys(notes)),
            samples=samples,
            profiles=part,
            whole_profiles=None if part is whole else whole,
            origin=self.origin and self.origin.then(overrides),
        )

    def _with_samples(self, settings: Settings, table: Any) -> tuple[Settings, Samples | None]:
        """The settings keep only the table's name."""
        if table is None:
            return settings, None
        if self.samples and isinstance(table, str) and table == self.samples.name:
            samples = self.samples
        elif isinstance(table, str | os.PathLike):
            raise StudyError(
                f"uncertainty.samples = '{table}': a loaded study reads no more files; pass the "
                "name to load_study, or pass the table itself as a DataFrame"
            )
        else:
            plain = settings.uncertainty.model_copy(update={"distribution": None})
            stated = build_uncertainty(
                plain, self.sources, self.network, self.own_parameters, factors=self.factors
            )
            samples = as_samples(table, stated.names)
        section = settings.uncertainty.model_copy(update={"samples": samples.name})
        return settings.model_copy(update={"uncertainty": section}), samples

    def with_index(
        self,
        index: Callable[..., Any],
        limit: float | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> "Study":
        """A copy judged by `index(online, power_mw, p)`, a JAX function that is high when safe.

        The copy keeps the function as it is now, whatever later happens to values it closes over.
        `parameters` maps names to a mean and a standard deviation, and is appended to p.
        """
        study = self._judged_by(lambda own: own(index), parameters)
        if limit is None and self.has_several_indices:
            raise StudyError("with_index needs a limit here, since the study's is the joint one")
        return study if limit is None else study.with_settings({"stability.limit": limit})

    def with_indices(
        self,
        limits: Mapping[Any, float],
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> "Study":
        """A copy that holds several indices at once: "gscr", "scr" or functions, to their limits.

        Its own index is the least of them, each scaled to be 1 at its limit.
        """
        study = self._judged_by(lambda own: joint_index(limits, own), parameters)
        given = [n for n in SCALED_SETTINGS if getattr(self.settings.surrogate, n) is not None]
        cleared = dict.fromkeys(f"surrogate.{name}" for name in given)
        notes = [f"{', '.join(cleared)} suited one index, and will be chosen again"] * bool(given)
        study = replace(study, notes=(*study.notes, *notes))
        return study.with_settings(cleared | {"stability.limit": 1.0})

    def with_constraints(self, function: Callable[..., Any]) -> "Study":
        """A copy whose schedules also meet the convex CVXPY constraints that the function returns.

        It receives `online` and `power_mw`, as hours by units in file order. If it has an argument
        `features`, that is X of this study's fit, as hours by features. It may make continuous
        variables of its own, and use all that CVXPY reduces to second-order cones.
        """
        features = None
        if takes_features(function):
            from jaxdrsc.surrogate.fitting import fit_surrogate  # only a fit knows what it prunes

            self.require_network("a constraint on features")
            features = Features(fit_surrogate(self).features, self.wind_terms)
        added = OwnConstraints(function, self.is_source, features)
        return replace(self, own_constraints=(*self.own_constraints, added), origin=None)

    def with_converter(
        self,
        name: str,
        function: Callable[..., Any],
        gains: Mapping[str, float],
        states: Sequence[float],
        gain_cv: Mapping[str, float] | None = None,
        units: Sequence[str] | None = None,
    ) -> "Study":
        """A copy in which these gfl or gfm `units`, or all gfl units, have a converter of your own.

        `function(states, current, gains, set_point)` is a JAX function that returns the states'
        rates and the terminal voltage. `states` is a rough steady state.
        """
        from jaxdrsc.study.own.converter import own_converter  # JAX is slow to import

        own, farms = own_converter(name, function, gains, states), [f.name for f in self.farms]
        self.require_network("a converter of your own")
        chosen = farms if units is None else [units] if isinstance(units, str) else list(units)
        known = [unit.name for unit in self.units if unit.kind in ("gfl", "gfm")]
        if unknown := [unit for unit in chosen if unit not in known]:
            raise StudyError(
                *(f"'{u}' is no gfl or gfm unit; {expected(u, known)}" for u in unknown)
            )
        raw = self.settings.model_dump(exclude_none=True)
        raw.setdefault("converters", {})[name] = {"gain_cv": gain_cv and dict(gain_cv)}
        return replace(
            self,
            origin=None,
            settings=parse_settings(raw, self.name),
            own_converters=(*(c for c in self.own_converters if c.name != name), own),
            listed_units=tuple(
                replace(u, converter=name) if u.name in chosen else u for u in self.listed_units
            ),
        )

    def _judged_by(self, build: Callable[..., Any], parameters: Any) -> "Study":
        from jaxdrsc.study.own.index import OwnIndex  # JAX is slow to import

        self.require_network("an index of your own")
        # Its p has no factors of converters, since only the index withstand has needs to scale.
        unscaled = {"stability.index": None, "stability.limit": self.limit}
        plain = self.with_settings(unscaled) if self.factors else self
        study = replace(plain, own_parameters=parse_parameters(parameters))
        index = build(lambda function: OwnIndex(function, study.typical_point))
        return replace(study, custom_index=index, origin=None)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A short phrase for each assumption of `init` that has not been replaced since."""
        return assumptions(self)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the data and settings, and of any custom index, whatever their source."""
        return fingerprint(self)
