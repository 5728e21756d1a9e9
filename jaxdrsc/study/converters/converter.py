"""One kind of converter, as a study uses it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from jaxdrsc.dynamics.gains import STRONGEST, ConverterError
from jaxdrsc.study.errors import StudyError

if TYPE_CHECKING:
    from jaxdrsc.dynamics.device import TunedModel
    from jaxdrsc.dynamics.needs import Factor
    from jaxdrsc.study.converters.scan_fit import ScanFit


@dataclass(frozen=True, eq=False)
class Converter:
    """A plant with C MW connected and an output of P needs f·(idle·C + (full − idle)·P) MVA.

    The factor f has `factor_mean` and `factor_std`. A modelled converter has a `factor`, which
    holds its equations or the fit to its `scan`. It may be unstable again above its `ceiling`.
    """

    name: str
    full: float
    idle: float
    factor_mean: float = 1.0
    factor_std: float = 0.0
    gain_cv: Mapping[str, float] = field(default_factory=dict)
    factor: "Factor | None" = field(default=None, repr=False)
    ceiling: float | None = None
    scan: "ScanFit | None" = field(default=None, repr=False)

    @property
    def is_modelled(self) -> bool:
        return self.factor is not None

    @property
    def origin(self) -> str:
        if self.scan:
            return "from its scan"
        return "from its model" if self.is_modelled else "as given, with no model"

    @property
    def gains(self) -> dict[str, float]:
        return dict(self.factor.gains) if self.factor else {}

    @property
    def tuning(self) -> "TunedModel":
        from jaxdrsc.dynamics.device import TunedModel  # JAX is slow to import

        assert self.factor is not None
        return TunedModel(self.factor.model, self.gains, self.idle, self.full)

    @property
    def elasticities(self) -> dict[str, float]:
        """The relative change in the factor for a relative change in each gain."""
        slopes = self.factor.elasticities.tolist() if self.factor else []
        return dict(zip(sorted(self.gains), slopes, strict=True))

    @cached_property
    def more_to_charge(self) -> float:
        """How much its model's ratio at full charging exceeds `idle`, which the index takes."""
        if self.factor is None:
            return 0.0
        from jaxdrsc.dynamics.ranges import only_ratio  # JAX is slow to import

        try:
            return max(only_ratio(self.factor.model, self.gains, -1.0) - self.idle, 0.0)
        except ConverterError:  # no grid that is judged is sure to be strong enough
            return STRONGEST

    def likeliest_gains(self, factor: float) -> dict[str, float]:
        """The most probable gains that give this factor. It needs a `gain_cv`."""
        assert self.factor is not None and self.factor.spread.any()
        with naming(self.name):
            return self.factor.likeliest_gains(factor)


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except ConverterError as error:
        raise StudyError(f"the converter {name} {error}") from None
