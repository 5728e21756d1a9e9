"""The report's section on converters: their needs, the modes, and a simulation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdrsc.audit.eigenvalues.findings import MEAN, WORST, EigenvalueAudit
from jaxdrsc.audit.eigenvalues.simulation import JUMP_DEGREES, SECONDS, PlantSwing
from jaxdrsc.report.devices import scan_figures, source_rows
from jaxdrsc.report.drawing import BLACK, look, panels
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.modes import margin_text, stability_phrase
from jaxdrsc.schedules.phrases import cell, listed
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.checks.sources import source_remarks

_HIGHEST_MARGIN = 3.0
Audits = dict[str, EigenvalueAudit]


def converter_section(run: Run, best: Schedule) -> dict[str, Any] | None:
    audits = {one.case: one.audit.modes for one in run.whole if one.audit and one.audit.modes}
    if best.case not in audits:
        return None
    tightest = audits[best.case].tightest(MEAN)
    free = [s for s in run.values() if s.case in audits and not s.method.holds_index]
    return {
        "lead": [f"The case {best.case} {stability_phrase(audits[best.case])}."],
        "converters": _converter_rows(run),
        "sources": source_rows(run.study),
        "unjudged": [remark[0].upper() + remark[1:] + "." for remark in source_remarks(run.study)],
        "scans": scan_figures(run.study),
        "cases": [_case_row(*item) for item in audits.items()],
        "modes_figure": modes_figure(audits),
        "swing_figure": swing_figure(run.swings) if run.swings else None,
        "place": tightest.place,
        "case": best.case,
        "has_free": bool(free),
        "jump_degrees": JUMP_DEGREES,
        "highest_margin": _HIGHEST_MARGIN,
    }


def _converter_rows(run: Run) -> list[tuple[str, ...]]:
    return [
        (
            converter.name,
            str((run.study.converter_of == position).sum()),
            converter.origin.removeprefix("from ")
            if converter.is_modelled
            else "as given, not checked",
            f"{converter.full:.3f}",
            f"{converter.idle:.3f}",
            f"{converter.factor_std / converter.factor_mean:.1%}",
        )
        for position, converter in enumerate(run.study.converters)
    ]


def _case_row(case: str, audit: EigenvalueAudit) -> tuple[str, ...]:
    tightest = audit.tightest()
    return (
        case,
        *(str(len(audit.unstable_hours(at))) for at in (MEAN, WORST)),
        *(margin_text(audit.tightest(at).margin) for at in (MEAN, WORST)),
        cell(tightest.frequency_hz, ".1f"),
        listed(tightest.plants, 3) or tightest.remark,
    )


def modes_figure(audits: Audits) -> Figure:
    with panels(1, 2, 3.2) as (figure, (plane, hourly)):
        for case, audit in audits.items():
            style = look(case)
            for at, alpha in ((WORST, 0.3), (MEAN, 1.0)):
                findings = [finding for finding in audit.findings if finding.at == at]
                rates = [finding.growth_per_s for finding in findings]
                hertz = [finding.frequency_hz for finding in findings]
                plane.plot(rates, hertz, style["marker"], color=style["color"], alpha=alpha)
                least = np.full(max(finding.hour for finding in findings) + 1, np.inf)
                np.minimum.at(least, [f.hour for f in findings], [f.margin for f in findings])
                hourly.plot(least, alpha=alpha, **style | {"label": case if at == MEAN else None})
        plane.axvline(0, color=BLACK, linewidth=1)
        plane.set(xlabel="growth rate (1/s), unstable above 0", ylabel="frequency (Hz)")
        plane.set_title("The least damped mode of each hour")
        hourly.axhline(1, color=BLACK, linewidth=1)
        hourly.set(xlabel="time (h)", ylabel="true margin, unstable below 1")
        hourly.set_ylim(0, min(hourly.get_ylim()[1], _HIGHEST_MARGIN))
        hourly.set_title("How far all plants could grow")
        hourly.xaxis.set_major_locator(MaxNLocator(integer=True))
        figure.legend(loc="outside upper right", ncols=len(audits))
    return figure


def swing_figure(swings: dict[str, PlantSwing]) -> Figure:
    """Each panel has its own scale, since a growing swing would flatten a decaying one."""
    with panels(1, len(swings), sharex=True) as (figure, axes):
        for (case, swing), panel in zip(swings.items(), axes, strict=True):
            panel.set(xlabel="time (s)", ylabel="terminal voltage (p.u.)", xlim=(0, SECONDS))
            panel.plot(swing.time_s, swing.voltage_pu, color=look(case)["color"])
            panel.set_title(f"{case}: {swing.caption}")
    return figure
