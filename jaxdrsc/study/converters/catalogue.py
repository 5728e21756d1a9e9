"""From the names, tables and scans that a study gives, to its converters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from jaxdrsc.dynamics.gains import CONNECTION, DROOP, FORMING_TUNINGS, PUBLISHED, TUNINGS
from jaxdrsc.study.converters.converter import Converter, naming
from jaxdrsc.study.converters.scan_file import ScanFile
from jaxdrsc.study.converters.scan_reading import read_sweeps, require_outputs, require_plant_signs
from jaxdrsc.study.errors import Problems, StudyError, expected, listed
from jaxdrsc.study.settings import ConverterSettings, ScanKeys, Settings
from jaxdrsc.study.units import Unit

if TYPE_CHECKING:
    from jaxdrsc.dynamics.converter import Dynamics
    from jaxdrsc.study.own.converter import OwnConverter

Pairs = tuple[tuple[str, float], ...]
# For each kind of unit: its built-in tunings, and the one that any other table starts from.
_BUILT_IN = {"gfl": (TUNINGS, PUBLISHED), "gfm": (FORMING_TUNINGS, DROOP)}


@dataclass(frozen=True, eq=False)
class Catalogue:
    """All that a study says of its converters. The units that name one decide its kind."""

    settings: Settings
    own: Sequence["OwnConverter"]
    scans: Sequence[ScanFile]

    def table(self, name: str) -> ConverterSettings:
        return (self.settings.converters or {}).get(name, ConverterSettings())

    def own_model(self, name: str) -> "Dynamics | None":
        return next((own.model for own in self.own if own.name == name), None)

    def scan(self, name: str) -> ScanFile | None:
        table = self.table(name)
        for file in self.scans if table.scan else ():
            if (file.name, file.flow_name) == (table.scan, table.scan_power_flow):
                return file
        if table.scan:
            raise StudyError(
                f"converters.{name}.scan = '{table.scan}': a loaded study reads no more files; "
                "pass the name to load_study"
            )
        return None

    def gains(self, name: str, kind: str) -> dict[str, float]:
        return self._defaults(name, kind) | self.table(name).gains

    def _defaults(self, name: str, kind: str) -> dict[str, float]:
        """A source's connection follows from its unit and its grid, so it has no such gains."""
        tunings, other = _BUILT_IN[kind]
        gains = {**tunings, **{own.name: own.gains for own in self.own}}.get(name, other)
        gains = CONNECTION if self.table(name).scan else gains
        return {k: v for k, v in gains.items() if kind == "gfl" or k not in CONNECTION}

    def faults(self, units: Sequence[Unit]) -> list[str]:
        """A table that no unit uses must suit one kind or the other."""
        tables, faults = self.settings.converters or {}, []
        users = {kind: self._users(units, kind) for kind in _BUILT_IN}
        for kind, named in users.items():
            known = [*{**tables, **_BUILT_IN[kind][0]}, *(own.name for own in self.own)]
            faults += [
                f"{user}: converter '{name}' is unknown"
                + " for a gfm unit" * (kind == "gfm")
                + f", and has no [converters.{name}] table; {expected(name, known)}"
                for user, name in named.items()
                if name not in known
            ]
        for name in dict.fromkeys([*tables, *(own.name for own in self.own)]):
            kinds = [kind for kind, named in users.items() if name in named.values()]
            if len(kinds) > 1:
                faults.append(f"the converter {name} is named by gfl and by gfm units; make two")
            else:
                fewest = min((self._table_faults(name, k) for k in kinds or _BUILT_IN), key=len)
                faults += fewest
        return faults

    def _users(self, units: Sequence[Unit], kind: str) -> dict[str, str]:
        default = self.settings.stability.converter
        users = {"stability.converter": default} if default and kind == "gfl" else {}
        alike = [unit for unit in units if unit.kind == kind and unit.converter]
        for name in dict.fromkeys(unit.converter for unit in alike):
            users[f"unit {listed([u.name for u in alike if u.converter == name], 3)}"] = name
        return users

    def _table_faults(self, name: str, kind: str) -> list[str]:
        table, tuning, faults = self.table(name), self._defaults(name, kind), []
        place, keys = f"converters.{name}", [*tuning, *ConverterSettings.model_fields]
        if kind == "gfm" and table.withstand_scr:
            faults.append(f"[{place}] has withstand_scr, which a gfm unit has not; remove it")
        if table.scan and self.own_model(name):
            faults.append(f"[{place}] has a scan, and is also a function of your own; keep one")
        for gain, value in table.gains.items():
            if gain not in tuning:
                why = "a scan stands for all gains" if table.scan else expected(gain, keys)
                faults.append(f"unknown gain '{place}.{gain}'; {why}")
            elif value < 0 or (value == 0 and gain != "x_step_up_pu"):
                faults.append(f"{place}.{gain} = {value:g} should be greater than 0")
            elif table.withstand_scr and gain != "frequency_hz":
                faults.append(f"[{place}] has both withstand_scr and the gain {gain}; keep one")
        for gain in table.gain_cv or {}:
            if gain not in tuning:
                faults.append(f"unknown gain '{place}.gain_cv.{gain}'; {expected(gain, tuning)}")
            elif gain == "frequency_hz" or not table.gains.get(gain, tuning[gain]):
                faults.append(f"{place}.gain_cv.{gain}: a frequency, or a gain of 0, has no spread")
        return faults


def converter_names(settings: Settings, farms: Sequence[Unit]) -> list[str]:
    """For each gfl unit. A name is empty where the study gives none."""
    return [farm.converter or settings.stability.converter or "" for farm in farms]


def converters_in_use(catalogue: Catalogue, units: Sequence[Unit]) -> tuple[Converter, ...]:
    """Those of the gfl units, in the order in which the units first name them."""
    settings, farms = catalogue.settings, [unit for unit in units if unit.kind == "gfl"]
    problems, converters = Problems(catalogue.faults(units)), []
    problems.raise_any()
    names = converter_names(settings, farms)
    for name in filter(None, dict.fromkeys(names)):
        with problems.gather(), naming(name):
            converters.append(_converter(catalogue, name))
            scan = converters[-1].scan
            for farm in (f for f, own in zip(farms, names, strict=True) if scan and own == name):
                assert scan is not None
                charging = -farm.charge_mw / farm.p_max_mw
                require_outputs(scan.file.name, scan.powers, farm.name, charging, 1.0)
    problems.raise_any()
    _require_one_frequency(converters, settings.rules.frequency_hz)
    return tuple(converters)


def _converter(catalogue: Catalogue, name: str) -> Converter:
    table, given = catalogue.table(name), catalogue.settings.uncertainty
    if full := table.withstand_scr:
        idle = full if table.withstand_scr_idle is None else table.withstand_scr_idle
        return Converter(name, full, idle, factor_std=table.cv or 0.0)
    gains = tuple(sorted(catalogue.gains(name, "gfl").items()))
    if file := catalogue.scan(name):
        return _from_scan(name, file, table.scan_keys, gains, table.cv or 0.0)
    cvs = tuple((gain, cv) for gain, cv in (table.gain_cv or {}).items() if cv)
    sampling = (given.refits, given.seed) if given.propagation == "sampled" else None
    return _derive(name, catalogue.own_model(name), gains, cvs, table.cv, sampling)


@lru_cache(maxsize=64)
def _from_scan(name: str, file: ScanFile, keys: ScanKeys, gains: Pairs, cv: float) -> Converter:
    from jaxdrsc.dynamics.needs import Factor, need_line  # JAX is slow to import
    from jaxdrsc.study.converters.scan_fit import fit_scan, plant_doubt

    key, tuning = f"converters.{name}", dict(gains)
    grid_hz = tuning["frequency_hz"]
    require_plant_signs(file, read_sweeps(file, keys, key, grid_hz), keys, key, grid_hz)
    fit = fit_scan(file, keys, key, grid_hz, False)
    std = float(np.hypot(plant_doubt(fit, tuning, key), cv))
    (idle, full), none = need_line(fit.model, tuning), np.zeros(len(gains))
    factor = Factor(fit.model, tuning, none, 1.0, full, none, np.diag(none))
    return Converter(name, full, idle, 1.0, std, {}, factor, scan=fit)


@lru_cache(maxsize=64)
def _derive(
    name: str,
    model: "Dynamics | None",
    gains: Pairs,
    cvs: Pairs,
    cv: float | None,
    sampling: tuple[int, int] | None,
) -> Converter:
    from jaxdrsc.dynamics.converter import Dynamics  # JAX is slow to import
    from jaxdrsc.dynamics.needs import need_factor, need_line
    from jaxdrsc.dynamics.ranges import ceiling

    model, tuning = model or Dynamics(), dict(gains)
    idle, full = need_line(model, tuning)
    factor = need_factor(model, tuning, dict(cvs))
    mean, std = 1.0, cv or 0.0
    if cvs:
        mean, std = factor.sampled_moments(*sampling) if sampling else factor.taylor_moments()
    return Converter(name, full, idle, mean, std, dict(cvs), factor, ceiling(model, tuning))


def _require_one_frequency(converters: Sequence[Converter], stated: float | None) -> None:
    frequencies = {c.gains["frequency_hz"]: c.name for c in converters if c.is_modelled}
    if stated:
        frequencies.setdefault(stated, "rules.frequency_hz")
    if len(frequencies) > 1:
        each = ", ".join(f"{name} at {hertz:g} Hz" for hertz, name in frequencies.items())
        raise StudyError(f"one grid has one frequency_hz, but the study has {each}")
