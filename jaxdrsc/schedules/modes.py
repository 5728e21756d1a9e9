"""The audit by eigenvalues, as a table and in words."""

from dataclasses import asdict

import pandas as pd

from jaxdrsc.audit.eigenvalues.findings import MEAN, EigenvalueAudit, Finding
from jaxdrsc.schedules.phrases import hour_spans, listed
from jaxdrsc.study.checks.converters import ceiling_notes
from jaxdrsc.study.checks.sources import source_remarks
from jaxdrsc.study.model import Study


def mode_table(audit: EigenvalueAudit, has_scenarios: bool) -> pd.DataFrame:
    """With scenarios, `node` is the row's node in scenarios.csv."""
    table = pd.DataFrame(map(asdict, audit.findings))
    table["plants"] = table.plants.map("; ".join)
    nodes = table.pop("row")
    return table.assign(node=nodes) if has_scenarios else table


def mode_phrase(finding: Finding) -> str:
    if finding.remark:
        return finding.remark
    change = "decays" if finding.stable else "grows"
    mode = f"a mode of {finding.frequency_hz:.1f} Hz" if finding.frequency_hz else "a drift"
    return (
        f"{mode} in {listed(finding.plants)} {change} at "
        f"{abs(finding.growth_per_s):.3g}/s, and the true margin is {margin_text(finding.margin)}"
    )


def margin_text(margin: float) -> str:
    """Rounded down, so that an unstable hour never shows as 1."""
    return "unlimited" if margin == float("inf") else f"{margin * 1000 // 1 / 1000:.3f}"


def stability_phrase(audit: EigenvalueAudit) -> str:
    """It follows the name of a case."""
    at_mean, anywhere = audit.unstable_hours(MEAN), audit.unstable_hours()
    tightest = audit.tightest(MEAN if at_mean else None)
    verdict = "shows no unstable mode" if audit.unmodelled else "is stable by its eigenvalues"
    if anywhere:
        only_worst = [hour for hour in anywhere if hour not in at_mean]
        parts = [
            f"in {len(hours)} {kind}hour{'s' * (len(hours) > 1)} {place} ({hour_spans(hours)})"
            for hours, kind, place in (
                (at_mean, "", "at the mean"),
                (only_worst, "more " * bool(at_mean), "at the worst point"),
            )
            if hours
        ]
        verdict = f"is unstable by its eigenvalues {', and '.join(parts)}"
    return f"{verdict}; the tightest is {tightest.place}, where {mode_phrase(tightest)}"


def converter_remarks(study: Study) -> list[str]:
    return [*filter(None, [_unchecked(study)]), *ceiling_notes(study), *source_remarks(study)]


def _unchecked(study: Study) -> str:
    """What no eigenvalue has checked. It is empty if every gfl unit has a model."""
    if not study.has_network or not study.unmodelled_farms:
        return ""
    if study.has_modelled_converter:
        names = listed([farm.name for farm in study.unmodelled_farms])
        return (
            f"the eigenvalues do not check {names}, for want of a converter model; a modelled "
            "converter stood in"
        )
    if study.converters:
        return "no converter has a model, so no eigenvalue has checked the given withstand ratios"
    if study.custom_index is not None:
        return "the study names no converter, so its own index is taken on trust to mean stability"
    return (
        f"the study names no converter, so {study.index_name} assumes that each is stable at a "
        f"short-circuit ratio of {study.limit:g} and needs strength only in proportion to its "
        "output, which an idle converter exceeds; set stability.converter to check by eigenvalues"
    )
