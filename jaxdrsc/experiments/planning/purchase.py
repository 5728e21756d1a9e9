"""A plan's result, with the tables that defend it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.experiments.planning.search import Search
from jaxdrsc.study.candidates import HOURS_PER_YEAR, Portfolio, built_study
from jaxdrsc.study.errors import listed
from jaxdrsc.study.model import Study

_HOURS = ("hour", "timestamp", "shortfall_mva", "shortfall_at", "weak_area")
_MOST_SHORT_DAYS = 30
_SAME = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Purchase:
    """The costs are means per hour over all days, with the annual costs over 8,760.

    It is `safe` if every day has a schedule that passed the audit. `study` has the units that are
    built. The costs in `portfolios` and `candidates` are those of the days that chose.
    """

    built: dict[str, int]
    cost_per_h: float | None
    bound_per_h: float | None
    safe: bool
    study: Study
    portfolios: pd.DataFrame
    candidates: pd.DataFrame
    days: pd.DataFrame
    shortfall: pd.DataFrame
    still_short: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def gap(self) -> float | None:
        if not self.safe or self.cost_per_h is None or self.bound_per_h is None:
            return None
        return (self.cost_per_h - self.bound_per_h) / (abs(self.cost_per_h) or 1.0)

    def summary(self) -> list[str]:
        """The answer in a few sentences."""
        count, what = len(self.days), _named(self.built)
        if not self.safe:
            failed = self.days.day[~self.days.safe]
            lines = [
                f"No portfolio was found that is enough. With {what}, {len(failed)} of {count} "
                f"day(s) have no safe schedule: {listed(failed, 5)}."
            ]
        else:
            fresh = (self.days.role == "judged").sum()
            lines = [
                f"Build {what}. That costs {self.cost_per_h:,.1f} per hour, with the annual costs.",
                f"All {count} day(s) pass the audit, and {fresh} had no part in the choice.",
            ]
        if self.gap is not None:
            lines.append(
                f"No portfolio costs less than {self.bound_per_h:,.1f}, a gap of {self.gap:.2%}."
            )
        if self.safe and (ties := int(self.portfolios.ties.sum())):
            lines.append(
                f"{ties} other portfolio(s) tie with it, since the gaps exceed the differences."
            )
        if (shed := self.days.shed_mwh.sum()) > 0:
            lines.append(f"{shed:,.1f} MWh of demand are still shed.")
        for area, rows in list(self.still_short.groupby("weak_area", sort=False))[:5]:
            hours = listed((f"hour {row.hour} of {row.day}" for row in rows.itertuples()), 3)
            lines.append(f"Around {area}, {len(rows)} hour(s) still fall short: {hours}.")
        return lines

    def figures(self) -> dict[str, Any]:
        """What plan.json holds."""
        names = ("built", "cost_per_h", "bound_per_h", "gap", "safe", "notes")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"Purchase({self.summary()[0]})"


def purchase_of(
    search: Search, study: Study, labels: list[str], why: str, notes: list[str]
) -> Purchase:
    """`labels` name the days, and `why` is any reason that the relaxation is no bound."""
    trials, chosen = search.trials, search.chosen
    cost, bound = trials.cost(chosen, search.year, if_unsafe=True), None
    if not why and len(search.master.floors) < len(labels) and not trials.hopeless:
        why = "the relaxation of some day was not solved"
    if why:
        notes.append(f"the plan has no bound, because {why}")
    elif not trials.hopeless and np.isfinite(least := search.master.least(search.year)[0]):
        bound = min(least, cost)
    elif np.isfinite(cost):
        notes.append("the plan has no bound, because the solver failed on the master problem")
    elif not trials.hopeless and least == np.inf:
        notes.append("it is proven that every portfolio leaves some day without a schedule")
    if trials.hopeless and not why:
        days = listed((labels[day] for day in sorted(trials.hopeless)), 5)
        notes.append(f"it is proven that no portfolio gives a schedule for the day(s) from {days}")
    if search.is_cut_short:
        notes.append("the search ran out of time or failed, so other portfolios are not ruled out")
    if len(search.groups) < len(labels):
        notes.append(
            f"portfolios were compared on {len(search.groups)} of the {len(labels)} days, so the "
            "savings are estimates; the plan's cost and bound are those of all days"
        )
        if bound is not None and cost - bound > 1.01 * search.gap * abs(cost):
            notes.append(
                "the gap is wider than was asked; a larger sample may find a better portfolio"
            )
    shortfall = pd.concat(
        _hours(trials.hours(one, search.weights), labels).assign(case=name)
        for name, one in (("before", search.nothing), ("after", chosen))
    )
    if lacking := 2 * len(search.groups) - len(shortfall[["case", "day"]].drop_duplicates()):
        notes.append(
            f"the shortfall lacks {lacking} day(s), which have no schedule even without stability"
        )
    shares = {labels[day]: weight for day, weight in search.weights.items()}
    short = trials.hours(chosen, trials.failing(chosen)[:_MOST_SHORT_DAYS], at_best=True)
    return Purchase(
        _counts(search, chosen),
        cost if np.isfinite(cost) else None,
        bound,
        not trials.failing(chosen, or_shedding=False),
        built_study(study, trials.candidates, chosen),
        _portfolios(search, is_bounded=not why),
        _candidates(search, is_bounded=not why),
        _days(search, labels),
        shortfall.assign(share_of_days=shortfall.day.map(shares)).reset_index(drop=True),
        _hours(short, labels, "worst_index"),
        (*notes, *(f"a task failed: {error}" for error in trials.errors)),
    )


def _counts(search: Search, portfolio: Portfolio) -> dict[str, int]:
    pairs = zip(search.trials.candidates, portfolio, strict=True)
    return {one.unit.name: count for one, count in pairs if count}


def _named(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} × {name}" for name, count in counts.items()) or "nothing"


def _ranges(search: Search, is_bounded: bool) -> dict[Portfolio, tuple[float, float]]:
    """The cost of each portfolio that was tried, and its bound. NaN is unknown."""
    trials, master, weights = search.trials, search.master, search.weights
    ranges = {}
    for one in trials.tried(weights):
        cost, bound = trials.cost(one, weights), master.bound_at(weights, master.parts(one))
        bound = np.inf if one in master.barred else min(bound, cost)
        ranges[one] = cost if np.isfinite(cost) else np.nan, bound if is_bounded else np.nan
    return ranges


def _portfolios(search: Search, is_bounded: bool) -> pd.DataFrame:
    ranges, master = _ranges(search, is_bounded), search.master
    own = ranges.get(search.chosen, (np.nan, np.nan))[0]
    rows = [
        {
            "portfolio": _named(_counts(search, one)),
            "chosen": one == search.chosen,
            "annual_cost": HOURS_PER_YEAR * master.annual @ master.parts(one),
            "cost_per_h": cost,
            "bound_per_h": bound if np.isfinite(bound) else np.nan,
            "above_chosen_per_h": cost - own,
            "ties": one != search.chosen and cost == cost and bound <= own + _SAME * abs(own),
        }
        for one, (cost, bound) in ranges.items()
    ]
    table = pd.DataFrame(rows).astype({"ties": bool})
    return table.sort_values(["chosen", "cost_per_h"], ascending=[False, True], ignore_index=True)


def _candidates(search: Search, is_bounded: bool) -> pd.DataFrame:
    """A saving is the running cost that the last copy avoids. Beyond an annual cost at which the
    choice changes, some portfolio that was tried is cheaper."""
    ranges, chosen, rows = _ranges(search, is_bounded), search.chosen, []
    own, own_bound = ranges.get(chosen, (np.nan, np.nan))
    for place, one in enumerate(search.trials.candidates):
        fewer = tuple(count - (i == place) for i, count in enumerate(chosen))
        cost, bound = ranges.get(fewer, (np.nan, np.nan))
        steps = [(chosen[place] - other[place], c - own) for other, (c, _) in ranges.items()]
        moves = [(n, HOURS_PER_YEAR * max(c, 0.0) / n) for n, c in steps if n and np.isfinite(c)]
        rise = min((move for n, move in moves if n > 0), default=np.nan)
        fall = max((move for n, move in moves if n < 0), default=np.nan)
        rows.append(
            {
                "name": one.unit.name,
                "kind": one.unit.kind,
                "bus": one.unit.bus,
                "built": chosen[place],
                "annual_cost": one.annual_cost,
                "saving_per_year": HOURS_PER_YEAR * (cost - own) + one.annual_cost,
                "within_per_year": HOURS_PER_YEAR * np.maximum(cost - bound, own - own_bound),
                "fewer_above": one.annual_cost + rise,
                "more_below": one.annual_cost + fall if one.annual_cost + fall >= 0 else np.nan,
            }
        )
    return pd.DataFrame(rows)


def _days(search: Search, labels: list[str]) -> pd.DataFrame:
    rows = []
    for day, label in enumerate(labels):
        found = search.trials.schedules[search.chosen, day]
        role = "joined" if day in search.joined else "chose" if day in search.groups else "judged"
        row = {"day": label, "role": role, "safe": bool(found.get("safe"))}
        row |= {name: found.get(name) for name in ("outcome", "cost_per_h", "bound_per_h")}
        row |= {
            "shed_mwh": found.get("shed_mwh"),
            "message": found.get("error", found.get("message")),
        }
        rows.append(row)
    return pd.DataFrame(rows).astype(
        dict.fromkeys(("cost_per_h", "bound_per_h", "shed_mwh"), float)
    )


def _hours(found: dict[int, dict[str, Any]], labels: list[str], *more: str) -> pd.DataFrame:
    rows = [
        (labels[day], *hour)
        for day, hours in sorted(found.items())
        for hour in zip(*(hours[name] for name in (*_HOURS, *more)), strict=True)
    ]
    return pd.DataFrame(rows, columns=["day", *_HOURS, *more]).astype({"shortfall_mva": float})
