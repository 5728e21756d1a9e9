"""The model of each source that has one, and its effective reactance beside the study's plants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from jaxdrsc.dynamics.device import Device, TunedModel
from jaxdrsc.dynamics.effective import Effective, Probe, effective_reactance, gain_slopes, probes
from jaxdrsc.dynamics.forming import FORMING
from jaxdrsc.dynamics.gains import ConverterError
from jaxdrsc.dynamics.machine import MACHINE
from jaxdrsc.study.converters.catalogue import Catalogue, Pairs
from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.converters.scan_fit import ScanFit, fit_scan
from jaxdrsc.study.converters.scan_reading import read_sweeps, require_outputs, require_source_signs
from jaxdrsc.study.errors import Problems, StudyError
from jaxdrsc.study.machines import TYPICAL_INERTIA_S, completed
from jaxdrsc.study.units import POWER_FACTOR, X_OWN_PU, Unit


@dataclass(frozen=True, eq=False)
class SourceModel:
    """Per unit on `rating_mva`. `origin` says where the model is from, in a few words.

    `plant` is the converter beside which the source is weakest. `cv` is what a scan or the
    converter's table leaves the effective reactance in doubt by.
    """

    origin: str
    tuning: TunedModel = field(repr=False)
    rating_mva: float
    x_own_pu: float
    effective: Effective = field(repr=False)
    plant: Converter = field(repr=False)
    converter: str = ""
    cv: float = 0.0
    gain_cv: Mapping[str, float] = field(default_factory=dict)
    scan: ScanFit | None = field(default=None, repr=False)

    @property
    def multiple(self) -> float:
        """The effective reactance over the source's own."""
        return self.effective.x_pu / self.x_own_pu

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The relative change in the effective reactance for a relative change in each gain."""
        gains, plant = dict(self.tuning.gains), self.plant.tuning
        names = sorted(set(gains) - {"frequency_hz", "x_step_up_pu"})
        if not (names and self.effective.crossing.gain):
            return dict.fromkeys(names, 0.0)
        models = self.tuning.model, plant.model
        slopes = gain_slopes(models, gains, dict(plant.gains), self.effective)
        return {name: float(slopes[name]) * gains[name] / self.effective.x_pu for name in names}

    @property
    def spreads(self) -> dict[tuple[str, str], float]:
        """How far each independent doubt moves the effective reactance, as a share of it.

        All units of one converter share each of these.
        """
        moved = {gain: cv * self.elasticities[gain] for gain, cv in self.gain_cv.items() if cv}
        return {(self.converter, k): v for k, v in {**moved, "": self.cv}.items() if v}


def source_models(
    sources: Sequence[Unit], base_mva: float, catalogue: Catalogue, plants: tuple[Converter, ...]
) -> tuple[SourceModel | None, ...]:
    """None stands for a fixed voltage. The `plants` must have models."""
    problems, models = Problems(), []
    for unit in sources:
        with problems.gather():
            try:
                models.append(_model(unit, base_mva, catalogue, plants))
            except ConverterError as error:
                remedy = "check its reactance, and its machine data or its converter's gains"
                raise StudyError(f"the source {unit.name} {error}; {remedy}") from None
    Problems(dict.fromkeys(problems)).raise_any()
    return tuple(models)


def _model(
    unit: Unit, base_mva: float, catalogue: Catalogue, plants: tuple[Converter, ...]
) -> SourceModel | None:
    if not unit.has_model(catalogue.settings.stability.machine):
        return None
    size = unit.p_max_mw / POWER_FACTOR or X_OWN_PU * base_mva / unit.x_pu
    if unit.kind == "gfm":
        rating = max(unit.rating_mva or 0.0, unit.p_max_mw) or size
    else:
        rating = unit.rating_mva or size
    x_own, grid_hz = unit.x_pu * rating / base_mva, plants[0].gains["frequency_hz"]
    outputs = ((-unit.charge_mw or unit.p_min_mw) / rating, unit.p_max_mw / rating)
    connection = {"frequency_hz": grid_hz, "x_step_up_pu": x_own}

    def built(origin: str, model: Device, gains: Mapping[str, float]) -> SourceModel:
        pairs = tuple(sorted({**gains, **connection}.items()))
        return _built(origin, model, pairs, rating, x_own, outputs, plants)

    if unit.kind == "sg":
        data = completed(vars(unit) if unit.xd2_pu else {"xd2_pu": x_own})
        # The stator's inductance is X″d, so a lower X″q errs towards a weaker grid as that.
        for name in ("xq2_pu", "xq1_pu", "xq_pu"):
            data[name] = max(data[name], data["xd2_pu"])
        stored_mws = unit.inertia_mws or TYPICAL_INERTIA_S * max(size, rating)
        origin = "machine data" if unit.xd2_pu else "typical machine data"
        return built(origin, MACHINE, data | {"inertia_s": stored_mws / rating})

    name, table = unit.converter, catalogue.table(unit.converter)
    if (file := catalogue.scan(name)) is None:
        gains = catalogue.gains(name, "gfm")
        found = built(f"the converter {name}", catalogue.own_model(name) or FORMING, gains)
        return _of_converter(found, name, table.cv or 0.0, tuple((table.gain_cv or {}).items()))
    key = f"converters.{name}"
    require_source_signs(file, read_sweeps(file, table.scan_keys, key, grid_hz), key, x_own)
    fit = fit_scan(file, table.scan_keys, key, grid_hz, True)
    require_outputs(file.name, fit.powers, unit.name, *outputs)
    connection["x_step_up_pu"] = 0.0  # the scan was made at the bus
    found = built(f"the scan {file.name}", fit.model, {})
    return _of_converter(found, name, table.cv or 0.0, (), fit)


@lru_cache(maxsize=8192)
def _built(
    origin: str,
    model: Device,
    gains: Pairs,
    rating: float,
    x_own: float,
    outputs: tuple[float, float],
    plants: tuple[Converter, ...],
) -> SourceModel:
    tuning = TunedModel(model, dict(gains))
    effective = effective_reactance(tuning, x_own, outputs, _probes(plants))
    return SourceModel(origin, tuning, rating, x_own, effective, plants[effective.plant])


@lru_cache(maxsize=1024)
def _of_converter(
    plain: SourceModel, name: str, cv: float, gain_cv: Pairs, fit: ScanFit | None = None
) -> SourceModel:
    if fit is not None:
        at = plain.effective.placing
        probe = probes([plain.plant.tuning], [at.plant_pu])

        def reactance(model: Device) -> float:
            source, lines = plain.tuning._replace(model=model), [at.line_pu / plain.x_own_pu]
            return effective_reactance(source, plain.x_own_pu, [at.source_pu], probe, lines).x_pu

        hertz = plain.effective.crossing.frequency_hz
        cv = float(np.hypot(cv, fit.doubt(reactance, "the effective reactance", hertz)))
    return replace(plain, converter=name, cv=cv, gain_cv=dict(gain_cv), scan=fit)


@lru_cache(maxsize=16)
def _probes(plants: tuple[Converter, ...]) -> list[Probe]:
    return probes([plant.tuning for plant in plants])
