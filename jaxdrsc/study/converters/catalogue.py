"""From the names and tables that a study gives, to its converters."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from jaxdrsc.dynamics.gains import PUBLISHED, TUNINGS
from jaxdrsc.study.converters.converter import Converter, naming
from jaxdrsc.study.errors import Problems, StudyError, expected, listed
from jaxdrsc.study.settings import ConverterSettings, Settings
from jaxdrsc.study.units import Unit

if TYPE_CHECKING:
    from jaxdrsc.dynamics.converter import Dynamics
    from jaxdrsc.study.own.converter import OwnConverter

Pairs = tuple[tuple[str, float], ...]


def converter_names(settings: Settings, farms: Sequence[Unit]) -> list[str]:
    """For each gfl unit. A name is empty where the study gives none."""
    return [farm.converter or settings.stability.converter or "" for farm in farms]


def converters_in_use(
    settings: Settings, farms: Sequence[Unit], own: Sequence["OwnConverter"]
) -> tuple[Converter, ...]:
    """In the order in which the units first name them. Unused tables are checked too."""
    tables, models = settings.converters or {}, {c.name: c.model for c in own}
    tunings = TUNINGS | {c.name: c.gains for c in own}
    problems = Problems(_unknown_names(settings, farms, [*{**tables, **tunings}]))
    for name, table in tables.items():
        problems += _gain_faults(name, table, tunings.get(name, PUBLISHED))
    problems.raise_any()
    converters = []
    for name in filter(None, dict.fromkeys(converter_names(settings, farms))):
        table, given = tables.get(name, ConverterSettings()), settings.uncertainty
        if full := table.withstand_scr:
            idle = full if table.withstand_scr_idle is None else table.withstand_scr_idle
            converters.append(Converter(name, full, idle, factor_std=table.cv or 0.0))
            continue
        gains = tuple(sorted({**tunings.get(name, PUBLISHED), **table.gains}.items()))
        cvs = tuple((gain, cv) for gain, cv in (table.gain_cv or {}).items() if cv)
        sampling = (given.refits, given.seed) if given.propagation == "sampled" else None
        with problems.gather(), naming(name):
            converters.append(_derive(name, models.get(name), gains, cvs, table.cv, sampling))
    problems.raise_any()
    _require_one_frequency(converters, settings.rules.frequency_hz)
    return tuple(converters)


def _unknown_names(settings: Settings, farms: Sequence[Unit], known: list[str]) -> list[str]:
    users = {"stability.converter": settings.stability.converter}
    for name in dict.fromkeys(farm.converter for farm in farms):
        users[f"unit {listed([f.name for f in farms if f.converter == name], 3)}"] = name
    return [
        f"{user}: converter '{name}' is unknown, and has no [converters.{name}] table; "
        f"{expected(name, known)}"
        for user, name in users.items()
        if name and name not in known
    ]


def _gain_faults(name: str, table: ConverterSettings, tuning: Mapping[str, float]) -> list[str]:
    place, keys = f"converters.{name}", [*tuning, *ConverterSettings.model_fields]
    faults = []
    for gain, value in table.gains.items():
        if gain not in tuning:
            faults.append(f"unknown gain '{place}.{gain}'; {expected(gain, keys)}")
        elif value < 0 or (value == 0 and gain != "x_step_up_pu"):
            faults.append(f"{place}.{gain} = {value:g} should be greater than 0")
        elif table.withstand_scr:
            faults.append(f"[{place}] has both withstand_scr and the gain {gain}; keep one")
    for gain in table.gain_cv or {}:
        if gain not in tuning:
            faults.append(f"unknown gain '{place}.gain_cv.{gain}'; {expected(gain, tuning)}")
        elif gain == "frequency_hz" or not table.gains.get(gain, tuning[gain]):
            faults.append(f"{place}.gain_cv.{gain}: a frequency, or a gain of 0, has no spread")
    return faults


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
