"""Outages, rules and sites for strength, in sentences, table cells and figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdrsc.advice.appraisal import Premium
from jaxdrsc.audit.rules import CHECKS
from jaxdrsc.report.drawing import BLUE, panels
from jaxdrsc.report.network_figure import MOST_BUSES, network_figure
from jaxdrsc.report.verdicts import worst_outage_line
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.phrases import amount, cell, hour_spans, listed
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.schedules.security_tables import NEAR_LIMIT

_OUTAGES, _DRAWN = 12, 3


def security_lines(run: Run) -> dict[str, list[str]]:
    """The sentences that open the sections on outages, on what binds, and on sites."""
    if (found := run.featured) is None:
        return {}
    study, lines, worst = found.study, [], []
    assert found.audit is not None
    if line := worst_outage_line(found.audit):
        worst.append(f"In the case {found.case}, {line}.")
    if study.outages and len(binding := _binding_outages(found)):
        lines.append(f"The outages that bind are those of {listed(list(binding.index))}.")
    for rule, hours in _binding_rules(found).items():
        when = f"in hour{'s' * (len(hours) > 1)} {hour_spans(hours)}" if hours else "in no hour"
        if found.explained.rules.relaxed_price.isna().any():
            when += " by its value, and may bind elsewhere by a price that was not found"
        lines.append(f"The rule on {CHECKS[rule].title} binds {when}.")
    sites = _site_line(run) if run.appraisal else []
    return {"outage": worst, "binding": lines + _premium_lines(run), "sites": sites}


def _premium_lines(run: Run) -> list[str]:
    if not (found := run.appraisal):
        return []
    return [_premium_line(found.solved_case, premium) for premium in found.premiums]


def _premium_line(case: str, premium: Premium) -> str:
    name = premium.requirement
    name = "Security" if name == "security" else f"The rule on {CHECKS[name].title}"
    if np.isnan(premium.cost_per_h):
        return f"{name} was not costed, because no schedule to compare with was found."
    return f"{name} costs the case {case} {amount(*premium[1:])} per hour."


def _site_line(run: Run) -> list[str]:
    assert run.appraisal is not None
    if not len(sites := run.sites()):
        if not run.appraisal.is_priced:
            return ["No site for more strength is ranked, because its worth could not be found."]
        line = f"No site was found at which a condenser would help the case {run.appraisal.case}."
        return [line] if run.study.settings.strength.condenser_mva else []
    if sites.saving_per_h.isna().all():
        return [f"More strength is worth most at bus {sites.index[0]}."]
    best, size = sites.saving_per_h.idxmax(), run.study.settings.strength.condenser_mva
    saved = amount(sites.saving_per_h[best], sites.within_per_h[best])
    tried = sites.saving_per_h.count()
    line = f"A condenser of {size:,g} MVA saves the case {run.appraisal.solved_case} {saved}"
    among = f", the best of the {tried} sites that were solved for" if tried > 1 else ""
    return [f"{line} per hour at bus {best}{among}."]


def _binding_outages(found: Schedule) -> pd.DataFrame:
    table = found.explained.outages
    groups = table[table.binds].groupby("outage", sort=False)
    summed = groups.agg(hours=("hour", list), least=("index_worst", "min"), price=("price", "sum"))
    summed["price"] /= found.study.hours
    return summed.sort_values(["price", "least"], ascending=[False, True], kind="stable")


def _binding_rules(found: Schedule) -> dict[str, list[int]]:
    table = found.explained.rules
    binding, rules = table[table.binds.astype(bool)], found.study.settings.rules.in_force
    return {rule: binding.hour[binding.rule == rule].tolist() for rule in rules}


def security_section(run: Run, found: Schedule) -> dict[str, Any]:
    """For the page."""
    study = found.study
    section: dict[str, Any] = {"case": found.case, "near": NEAR_LIMIT, "most_buses": MOST_BUSES}
    section["worst"] = [
        (name, worst.name, str(worst.hour), f"{worst.index:.3f}")
        for name, other in run.schedules.items()
        if other.explanation and other.audit and (worst := other.audit.worst_outage)
    ]
    critical = [found.audit.worst_outage.name] if found.audit and found.audit.worst_outage else []
    if study.outages:
        binding = _binding_outages(found)
        critical = list(binding.index[:_OUTAGES]) or critical
        binding["price"] = binding.price if study.is_coupled else np.nan
        section["binding"] = [
            (name, hour_spans(hours), f"{least:.3f}", cell(price, ",.0f"))
            for name, hours, least, price in binding.head(_OUTAGES).itertuples()
        ]
        section["more_binding"] = len(binding[_OUTAGES:])
    if study.settings.rules.in_force:
        section["rules"] = _rule_rows(found)
    if study.outages or study.settings.rules.in_force:
        section["binding_figure"] = _binding_figure(found)
    if study.has_network and study.is_coupled and run.appraisal:
        section |= _sites(run, found, critical)
    return section


def _rule_rows(found: Schedule) -> list[tuple[str, ...]]:
    table, rows = found.explained.rules, []
    for rule, hours in _binding_rules(found).items():
        own = table[table.rule == rule]
        prices = (cell(own[name].mean(), ",.4g") for name in ("price", "relaxed_price"))
        where = listed(list(own["where"][own.binds].value_counts().index), 3) or "–"
        when = hour_spans(hours) if hours else "none"
        rows.append((CHECKS[rule].title, when, where, CHECKS[rule].unit, *prices))
    return rows


def _binding_figure(found: Schedule) -> Figure:
    """A bar for each hour in which a requirement binds."""
    study, rows = found.study, {}
    if study.has_network and found.method.holds_index:
        intact = {h for spot in found.weak_spots().modes if not spot.outage for h in spot.hours}
        rows[f"{study.index_name}, intact"] = sorted(intact)
    if study.outages:
        binding = _binding_outages(found).hours.head(_OUTAGES)
        rows |= {f"outage of {name[:24]}": hours for name, hours in binding.items()}
    rows |= {CHECKS[rule].title: hours for rule, hours in _binding_rules(found).items()}
    with panels(1, 1, 0.9 + 0.24 * len(rows)) as (figure, (axes,)):
        for place, hours in enumerate(rows.values()):
            axes.broken_barh(
                [(hour - 0.45, 0.9) for hour in hours], (place - 0.35, 0.7), color=BLUE
            )
        axes.set_yticks(range(len(rows)), list(rows))
        axes.set(xlabel="hour", xlim=(-0.5, study.hours - 0.5), ylim=(len(rows) - 0.4, -0.6))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _sites(run: Run, found: Schedule, critical: list[str]) -> dict[str, Any]:
    study, sites, appraisal = found.study, run.sites(), run.appraisal
    assert appraisal is not None
    is_held = not sites.relaxed_worth_per_mva.count() or bool(sites.worth_per_mva.max() > 0)
    by_node = appraisal.worth if is_held else appraisal.relaxed_worth
    assert by_node is not None
    worth = np.nan_to_num(found.record.weight @ by_node)
    known = {outage.name: outage for outage in (*study.elements.named("all"), *study.outages)}
    drawn = [known[name] for name in critical]
    cells = {
        "worth of 1 MVA": [cell(value, ",.4g") for value in sites.worth_per_mva],
        "in the relaxation": [cell(value, ",.4g") for value in sites.relaxed_worth_per_mva],
        "predicted saving": [cell(value, ",.0f") for value in sites.predicted_per_h],
        "saving when solved again": list(map(amount, sites.saving_per_h, sites.within_per_h)),
    }
    cells = {name: column for name, column in cells.items() if set(column) != {"–"}}
    return {
        "sites": [("bus", *cells), *zip(map(str, sites.index), *cells.values(), strict=True)],
        "unvalued": not appraisal.is_priced,
        "network_figure": network_figure(study, worth, list(sites.index[:_DRAWN]), drawn),
    }
