"""What is tried on the workers, day by day, and what it has shown so far."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.catalogue import chosen_cases
from jaxdrsc.experiments.jobs import Jobs, Result, Task, job_key
from jaxdrsc.experiments.planning.days import Weights
from jaxdrsc.experiments.planning.master import Master
from jaxdrsc.experiments.planning.relaxed_day import tangent
from jaxdrsc.schedules.shortfall import shortfall_hours
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.solve import solve
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.candidates import Candidate, Portfolio, built_study, changes_of
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column

_SHED_MWH = 1e-3
# Days are solved to these shares of the plan's gap. Most end well within them.
_CHOOSING_SHARE, _JUDGING_SHARE = 1 / 3, 2 / 3
# A tangent's cuts are followed to a tenth of the plan's gap, within these fractions of the limit.
_PRECISIONS = (3e-4, 2e-3)


class Trials:
    """`schedules` holds the result of each portfolio and day. `hopeless` days are proven to have
    no schedule under any portfolio, and `errors` are those of tasks that failed."""

    def __init__(
        self,
        days: Sequence[Study],
        candidates: Sequence[Candidate],
        case: Case,
        options: Options,
        jobs: Jobs,
    ) -> None:
        self.days, self.candidates, self.master = days, candidates, Master(candidates)
        self.progress, self._options = options.progress, options.detached()
        self._case, self._jobs = case.name, jobs
        self.schedules: dict[tuple[Portfolio, int], Result] = {}
        self.hopeless: set[int] = set()
        self.errors: dict[str, None] = {}
        self._relaxed: set[tuple[bytes, int]] = set()

    def relax(self, parts: np.ndarray, days: Iterable[int]) -> bool:
        """Give the master each day's tangent at these parts. Says whether any was new."""
        offered = [(astuple(one.unit), one.max_count, one.replaces) for one in self.candidates]
        tasks, parts = {}, parts.round(6)
        precision = float(np.clip(self._options.gap / 10, *_PRECISIONS))
        for day in days:
            if (parts.tobytes(), day) not in self._relaxed:
                self._relaxed.add((parts.tobytes(), day))
                study, seconds = self.days[day], self._options.time_limit
                key = job_key("tangent", study.fingerprint, offered, seconds, precision)
                task = partial(tangent, key, study, self.candidates, parts, precision, seconds)
                tasks[day] = job_key(key, parts.tolist()), task
        for day, found in self._run("bounding", tasks, ("floor", "slopes")).items():
            if found.get("floor") is not None:
                self.master.floors[day] = found["floor"]
            if found.get("slopes") is not None:
                self.master.add_tangent(day, found["constant"], found["slopes"])
            self.hopeless |= {day} if found.get("is_impossible") else set()
        return bool(tasks)

    def schedule(
        self, portfolios: Iterable[Portfolio], days: Iterable[int], is_judging: bool = False
    ) -> None:
        """Each schedule is audited. Days that only judge a portfolio are solved less closely."""
        wanted = [pair for pair in product(portfolios, days) if pair not in self.schedules]
        share = _JUDGING_SHARE if is_judging else _CHOOSING_SHARE
        tasks = {pair: self._task(_scheduled, *pair, share) for pair in wanted}
        label = "judging" if is_judging else "comparing portfolios on"
        for (portfolio, day), found in self._run(label, tasks, ("outcome", "safe")).items():
            self.schedules[portfolio, day] = found
            if found.get("bound_per_h") is not None:
                self.master.add_bound(day, portfolio, found["bound_per_h"])
            if found.get("outcome") == "infeasible":
                self.master.barred.add(portfolio)

    def hours(
        self, portfolio: Portfolio, days: Iterable[int], at_best: bool = False
    ) -> dict[int, Result]:
        """The shortfall of each hour of the case none, or `at_best` with every source online."""
        function = _at_best if at_best else _unheld
        tasks = {day: self._task(function, portfolio, day, _CHOOSING_SHARE) for day in days}
        found = self._run("finding the shortfall of", tasks, ("hours",))
        return {day: one["hours"] for day, one in found.items() if one.get("hours")}

    def tried(self, weights: Weights) -> list[Portfolio]:
        """The portfolios that were scheduled on all these days."""
        every = dict.fromkeys(portfolio for portfolio, _ in self.schedules)
        return [one for one in every if all((one, day) in self.schedules for day in weights)]

    def cost(self, portfolio: Portfolio, weights: Weights, if_unsafe: bool = False) -> float:
        """With the annual costs. It is infinite unless every day has a schedule that stands."""
        results = [self.schedules[portfolio, day] for day in weights]
        if not all(_stands(one) or (if_unsafe and _has_cost(one)) for one in results):
            return np.inf
        running = np.dot([one["cost_per_h"] for one in results], list(weights.values()))
        return float(self.master.annual @ self.master.parts(portfolio) + running)

    def failing(self, portfolio: Portfolio, or_shedding: bool = True) -> list[int]:
        """Of all days, once they are judged. The worst come first."""
        harm = {}
        for day in range(len(self.days)):
            found = self.schedules[portfolio, day]
            harm[day] = found["shed_mwh"] * or_shedding if _stands(found) else np.inf
        return sorted((day for day in harm if harm[day] > _SHED_MWH), key=lambda day: -harm[day])

    def _task(
        self, function: Callable[..., Result], own: Portfolio, day: int, share: float
    ) -> tuple[str, Task]:
        (added, removed), study = changes_of(self.candidates, own), self.days[day]
        options = replace(self._options, gap=share * self._options.gap)
        solving = self._case, options.solver, options.gap, options.time_limit
        key = job_key(
            function.__name__, study.fingerprint, [*map(astuple, added)], removed, solving
        )
        return key, partial(_on_built, function, study, self.candidates, own, self._case, options)

    def _run(
        self, label: str, tasks: Mapping[Any, tuple[str, Task]], needs: tuple[str, ...]
    ) -> dict[Any, Result]:
        def report(done: int, count: int) -> None:
            self.progress(f"{label} days: {done} of {count}")

        results = self._jobs.run(dict(tasks.values()), report, needs)
        self.errors |= dict.fromkeys(one["error"] for one in results.values() if "error" in one)
        return {name: results[key] for name, (key, _) in tasks.items()}


def _has_cost(found: Result) -> bool:
    return found.get("cost_per_h") is not None


def _stands(found: Result) -> bool:
    return _has_cost(found) and found["outcome"] != "unknown" and found["safe"]


def _on_built(
    function: Callable[[Study, str, Options], Result],
    day: Study,
    candidates: Sequence[Candidate],
    portfolio: Portfolio,
    case: str,
    options: Options,
) -> Result:
    return function(built_study(day, candidates, portfolio), case, options)


def _scheduled(study: Study, case: str, options: Options) -> Result:
    found = solve(study, chosen_cases(study, [case])[0], options).audited()
    result = {name: getattr(found.plan, name) for name in ("outcome", "cost_per_h", "bound_per_h")}
    result |= {"message": found.alarm or found.message, "shed_mwh": None}
    if found.cost_per_h is not None:
        record = found.record
        result["shed_mwh"] = round(float(record.probability @ record.shed_mw(study).clip(0)), 3)
    return result | {"safe": found.safe}


def _unheld(study: Study, _: str, options: Options) -> Result:
    plan = solve(study, chosen_cases(study, ["none"])[0], options).plan
    return {"hours": shortfall_hours(study, plan.record) if plan.record else None}


def _at_best(study: Study, _: str, options: Options) -> Result:
    """The hours that miss the limit, at some parameters within the study's confidence, although
    every source is online and the plants give only what must be taken or is needed."""
    record = solve(study, chosen_cases(study, ["none"])[0], options).plan.record
    if record is None:
        return {"hours": None}
    most = record.availability * column(study.units, "p_max_mw")
    least = study.profiles.least(study.units)[record.hour] * column(study.units, "p_max_mw")
    is_plant = study.is_farm & (column(study.units, "is_wind") > 0)
    spare = ((most - record.power_mw) * study.is_source).clip(0).sum(axis=1, keepdims=True)
    above = (record.power_mw - least).clip(0) * is_plant
    power = record.power_mw - above * np.minimum(spare / above.sum(axis=1)[:, None].clip(1e-9), 1)
    is_out = (record.availability == 0) & (column(study.units, "stops_when_unavailable") > 0)
    online = np.where(study.is_source, ~is_out, record.online)
    record, cases = replace(record, online=online, power_mw=power), contingencies(study)
    least_index = cases.least(record.points(study)[record.central], safety_factor(study)).found
    hours = shortfall_hours(study, record) | {"worst_index": least_index.tolist()}
    short = np.flatnonzero(least_index < study.limit * (1 - 1e-6))
    return {"hours": {name: [values[row] for row in short] for name, values in hours.items()}}
