"""The audit by eigenvalues: each hour at the mean and at the worst point, intact and after each
binding outage."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxdrsc.audit.eigenvalues.modes import find_modes
from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.audit.eigenvalues.prediction import predicted_margins
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.audit.eigenvalues.worst_point import ellipsoid, worst_point
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.dynamics.gains import ConverterError
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import Record

MEAN, WORST = "mean", "worst"
# The plants in a mode are the fewest that make up this share of it.
_MOST_OF_A_MODE = 0.8
# A predicted margin below this puts an outage in doubt. A schedule on its limit is just above it.
_DOUBTED = 0.9999


@dataclass(frozen=True)
class Finding:
    """The least damped oscillation in one row of a schedule, `at` the mean or the worst point.

    `margin` is the factor by which all plants could grow before the grid is unstable, and
    `largest_growth_per_s` is of all modes. Rates are NaN where there is no system to solve, and
    `remark` then says why.
    """

    row: int = 0
    hour: int = 0
    at: str = MEAN
    outage: str | None = None
    stable: bool = False
    margin: float = 0.0
    growth_per_s: float = np.nan
    frequency_hz: float = np.nan
    largest_growth_per_s: float = np.nan
    plants: tuple[str, ...] = ()
    remark: str = ""
    at_ac_point: bool = False

    @property
    def place(self) -> str:
        after = f" after the outage of {self.outage}" if self.outage else ""
        return f"hour {self.hour} at the {'mean' if self.at == MEAN else 'worst point'}{after}"


@dataclass(frozen=True, eq=False)
class EigenvalueAudit:
    """`unmodelled` names the gfl units that were only stood in for, and so were not checked."""

    findings: tuple[Finding, ...]
    unmodelled: tuple[str, ...]

    @property
    def stable(self) -> bool:
        return all(finding.stable for finding in self.findings)

    def unstable_rows(self, at: str | None = None) -> list[int]:
        return sorted({f.row for f in self._at(at) if not f.stable})

    def unstable_hours(self, at: str | None = None) -> list[int]:
        return sorted({f.hour for f in self._at(at) if not f.stable})

    def margins(self, at: str | None = None) -> np.ndarray:
        """The least true margin of each row. It is below 1 in the unstable ones."""
        least = np.full(self.findings[-1].row + 1, np.inf)
        for finding in self._at(at):
            least[finding.row] = min(least[finding.row], finding.margin)
        return least

    def tightest(self, at: str | None = None) -> Finding:
        return min(self._at(at), key=lambda finding: finding.margin)

    def _at(self, at: str | None) -> list[Finding]:
        return [finding for finding in self.findings if at in (None, finding.at)]

    def summary(self) -> dict[str, Any]:
        return {
            "stable": self.stable,
            "unstable_hours": self.unstable_hours(),
            "unstable_hours_at_mean": self.unstable_hours(MEAN),
            "tightest": asdict(self.tightest()),
            "tightest_at_mean": asdict(self.tightest(MEAN)),
            "unmodelled_units": list(self.unmodelled),
        }


def operating_points(study: Study, record: Record) -> Points:
    """An index does not tell power that a store or a terminal draws. Its dynamics do."""
    return replace(record.points(study), power_mw=record.power_mw[:, study.is_farm])


def plants_of(study: Study, record: Record, outage: Outage, ac: AcCheck | None, row: int) -> Plants:
    """At the row's AC flow, if `schedule.ac` asks for that and there is one."""
    flow = None
    if ac and study.settings.schedule.ac:
        flow = ac.flows[row] if outage == INTACT else ac.after(row, outage)
    point = operating_points(study, record)[row]
    return Plants(study, point, outage, flow, record.power_mw[row, study.is_source])


def audit_eigenvalues(
    study: Study, record: Record, progress: Progress = silent, ac: AcCheck | None = None
) -> EigenvalueAudit:
    """The study must have a modelled converter."""
    points = operating_points(study, record)
    radius = safety_factor(study)
    cases = contingencies(study)
    firsts, place_of = points.distinct()
    # The loads and the sources' outputs tell apart rows with the same plants.
    if (ac and study.settings.schedule.ac) or any(study.source_models):
        firsts = place_of = np.arange(len(record.hour))
    is_binding = cases.leading(record.points(study)[firsts], radius)
    at_mean, at_worst = (predicted_margins(study, points[firsts], r) for r in (0.0, radius))
    judged = []
    with one_blas_thread():
        for done, (row, binding) in enumerate(zip(firsts, is_binding, strict=True)):
            progress(f"auditing: eigenvalues of hour {done + 1} of {len(firsts)}")
            after = partial(plants_of, study, record, ac=ac, row=row)
            predicted = {MEAN: at_mean[done], WORST: at_worst[done]}
            outages = [cases[place].outage for place in np.flatnonzero(binding)]
            judged.append(_judge_row(study, after, outages, predicted))
    findings = (
        replace(finding, row=row, hour=int(hour))
        for row, (hour, place) in enumerate(zip(record.hour, place_of, strict=True))
        for finding in judged[place]
    )
    return EigenvalueAudit(tuple(findings), tuple(farm.name for farm in study.unmodelled_farms))


def _judge_row(
    study: Study,
    after: Callable[[Outage], Plants],
    binding: list[Outage],
    predicted: dict[str, np.ndarray],
) -> list[Finding]:
    """An outage that binds the index need not be the one that the converters feel most. So each
    that their needs put in doubt is judged too, the likeliest first, until one is unstable."""
    radius = safety_factor(study)
    judged = {outage: _judge(after(outage), radius) for outage in binding}
    for at, margins in predicted.items():
        for rank, place in enumerate(np.argsort(margins, kind="stable")):
            is_settled = any(f.at == at and not f.stable for pair in judged.values() for f in pair)
            is_tightest = rank == 0 and at == WORST and not study.is_withstand
            if is_settled or not (is_tightest or margins[place] < _DOUBTED):
                break
            if (outage := study.outages[place]) not in judged:
                judged[outage] = _judge(after(outage), radius)
    return [finding for pair in judged.values() for finding in pair]


def _judge(plants: Plants, radius: float) -> list[Finding]:
    outage = None if plants.outage is INTACT else plants.outage.name
    mean = finding_at(plants, 0.0)
    worst = finding_at(plants, radius) if ellipsoid(plants.study)[1].any() else mean
    return [
        replace(finding, outage=outage, at=at, at_ac_point=plants.flow is not None)
        for finding, at in ((mean, MEAN), (worst, WORST))
    ]


def finding_at(plants: Plants, radius: float) -> Finding:
    """At the worst point within this many standard deviations."""
    if not len(plants.farms):
        return Finding(stable=True, margin=np.inf, remark="no gfl unit is connected")
    if not plants.has_source:
        return Finding(remark="no source is online")
    try:
        modes = find_modes(system_at(plants, radius))
    except StudyError as error:  # what could not be judged is not stable
        return Finding(remark=str(error))
    except ConverterError as error:
        return Finding(remark=f"a converter {error}")
    order = np.argsort(-modes.shares, kind="stable")
    leading = order[: np.searchsorted(modes.shares[order].cumsum(), _MOST_OF_A_MODE) + 1]
    return Finding(
        stable=modes.largest_growth_per_s < 0,
        margin=modes.margin,
        growth_per_s=modes.mode.real,
        frequency_hz=modes.mode.imag / (2 * np.pi),
        largest_growth_per_s=modes.largest_growth_per_s,
        plants=tuple(plants.study.farms[farm].name for farm in plants.farms[leading]),
    )


def system_at(plants: Plants, radius: float) -> PlantSystem:
    """A converter with uncertain gains takes the likeliest ones that give its factor."""
    if not radius:
        return plants.system(plants.study.uncertainty.of_reactances.mean)
    reactances, factors = worst_point(plants, radius)
    gains = [
        converter.likeliest_gains(factor) if converter.gain_cv and converter.factor_std else None
        for converter, factor in zip(plants.study.converters, factors, strict=True)
    ]
    return plants.system(reactances, factors, gains)
