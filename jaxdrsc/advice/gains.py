"""Which gain of a converter to measure, and which to retune."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.advice.shares import binding_slopes
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.model import Study

RETUNING = 0.2
_VALUED, _HOURS, _BUDGET_S = 3, 12, 15.0
# An hour with more room than this multiple of the tightest one's has nothing to save.
_NEARLY_AS_TIGHT = 1.1
# No setting of the controller changes these.
_HARDWARE = (
    *("filter_r_pu", "filter_x_pu", "filter_b_pu"),
    *("step_up_r_pu", "x_step_up_pu", "frequency_hz"),
)
# What a study with these settings changed saves per hour, give or take so much.
Saving = Callable[[dict[str, Any], str], tuple[float, float]]


class GainAdvice(NamedTuple):
    """`elasticity` is the relative rise of the converter's needs for a relative rise of the gain.

    For a grid-forming converter, its effective reactance takes the place of its needs.
    `variance_share` is its part of the variance of those needs. Savings are per hour, and NaN if
    they were not valued.
    """

    converter: str
    gain: str
    value: float
    cv: float
    elasticity: float
    variance_share: float
    retuned_value: float
    retuning_saves_per_h: float = np.nan
    measuring_saves_per_h: float = np.nan
    within_per_h: float = np.nan


def advise_on_gains(schedule: Schedule, saving: Saving) -> list[GainAdvice]:
    """The most promising retunings and measurements take turns to be solved for."""
    study = schedule.study
    rows = [row for converter in _tunable(study) for row in _gains(converter)]
    if not (rows and study.is_withstand and schedule.method.holds_index):
        return rows
    weights, seconds_left = _shares_of_need(schedule), countdown(_BUDGET_S)
    retuning = np.array([abs(row.elasticity) * weights[row.converter] for row in rows])
    measuring = retuning * [row.cv * schedule.method.robust for row in rows]
    retuning *= [row.gain not in _HARDWARE for row in rows]
    pairs = zip(np.argsort(-retuning)[:_VALUED], np.argsort(-measuring), strict=False)
    for rank, pair in enumerate(pairs):
        if rank and seconds_left() < 0:
            break
        for i, promise, value in zip(
            pair, (retuning, measuring), (_retuned, _measured), strict=True
        ):
            if promise[i] > 0:
                rows[i] = value(study, rows[i], saving)
    return sorted(
        rows, key=lambda row: (-np.nan_to_num(row.retuning_saves_per_h), -abs(row.elasticity))
    )


class _Tunable(NamedTuple):
    name: str
    gains: Mapping[str, float]
    gain_cv: Mapping[str, float]
    elasticities: Mapping[str, float]


def _tunable(study: Study) -> list[_Tunable]:
    """The converters of plants, and then of sources with their units' mean elasticities."""
    found = [_Tunable(c.name, c.gains, c.gain_cv, c.elasticities) for c in study.converters]
    models = [model for model in study.source_models if model and model.converter]
    for name in dict.fromkeys(model.converter for model in models):
        alike = [model for model in models if model.converter == name]
        slopes = {g: fmean(m.elasticities[g] for m in alike) for g in alike[0].elasticities}
        found.append(_Tunable(name, alike[0].tuning.gains, alike[0].gain_cv, slopes))
    return found


def _gains(converter: _Tunable) -> Iterator[GainAdvice]:
    slopes, cvs = converter.elasticities, converter.gain_cv
    variances = {gain: (slope * cvs.get(gain, 0.0)) ** 2 for gain, slope in slopes.items()}
    for gain, slope in slopes.items():
        value = converter.gains[gain]
        if gain not in _HARDWARE or gain in cvs:
            share = variances[gain] / (sum(variances.values()) or 1.0)
            retuned = np.nan if gain in _HARDWARE else value * (1 - RETUNING * np.sign(slope))
            yield GainAdvice(converter.name, gain, value, cvs.get(gain, 0.0), slope, share, retuned)


def _shares_of_need(schedule: Schedule) -> Mapping[str, float]:
    """How much of the binding modes each converter's units carry, over their hours."""
    study, names = schedule.study, [c.name for c in schedule.study.converters]
    assert schedule.audit is not None
    tight = np.argsort(schedule.audit.spread.low)[:_HOURS]
    points, cases = schedule.record.points(study)[tight], contingencies(study)
    room = (cases.ratios(points, schedule.method.radius(study)) / cases.limits).min(axis=1)
    slopes = np.vstack(binding_slopes(study, points[room <= _NEARLY_AS_TIGHT * room.min()]))
    carried = np.abs(slopes).sum(axis=0)
    shares = Counter(dict(zip(names, carried[study.uncertainty.reactances :], strict=True)))
    for unit, share in zip(study.sources, carried * study.uncertainty.mean, strict=False):
        shares[unit.converter] += share
    return shares


def _retuned(study: Study, row: GainAdvice, saving: Saving) -> GainAdvice:
    change = {f"converters.{row.converter}.{row.gain}": float(row.retuned_value)}
    saved, within = saving(change, f"with {row.gain} of {row.converter} retuned")
    return row._replace(retuning_saves_per_h=saved, within_per_h=np.fmax(within, row.within_per_h))


def _measured(study: Study, row: GainAdvice, saving: Saving) -> GainAdvice:
    (converter,) = (c for c in _tunable(study) if c.name == row.converter)
    change = {f"converters.{row.converter}.gain_cv": {**converter.gain_cv, row.gain: 0.0}}
    saved, within = saving(change, f"with {row.gain} of {row.converter} known")
    return row._replace(measuring_saves_per_h=saved, within_per_h=np.fmax(within, row.within_per_h))
