"""Numbers and lists as they read in a sentence."""

from collections.abc import Sequence

import numpy as np

from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.audit.verdict import Audit

_MOST_SPANS = 12


def percent(rate: float, beside: float = 0.0) -> str:
    """With one decimal, or as many as show that it is small or that it is above `beside`."""
    digits = 1
    if 0 < rate < 1e-3:
        digits = min(int(-np.log10(100 * rate)) + 2, 6)
    while (
        digits < 6 and rate > beside * (1 + 1e-4) and f"{rate:.{digits}%}" == f"{beside:.{digits}%}"
    ):
        digits += 1
    return f"{rate:.{digits}%}"


def hour_spans(hours: Sequence[int]) -> str:
    """As in "0–5, 9, 17–23"."""
    runs = np.split(np.asarray(hours), np.flatnonzero(np.diff(hours) > 1) + 1)
    spans = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(spans[:_MOST_SPANS] + ["…"] * (len(spans) > _MOST_SPANS))


def listed(names: Sequence[str], most: int = 4) -> str:
    """As in "A, B and C", or "A, B, C and 5 others"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def cell(value: float | None, style: str) -> str:
    return "–" if value is None or np.isnan(value) else format(value, "z" + style)


def hour_after(hour: int | None, outage: str | None) -> str:
    return f"hour {hour}" + f" after the outage of {outage}" * (outage is not None)


def close_call(audit: Audit) -> str:
    """For an audit that is not conclusive."""
    allowed, (hour, outage, rate, error) = allowed_rate(audit.study), audit.likeliest_failure
    return (
        f"{hour_after(hour, outage)} fails under an estimated {percent(rate, allowed)} of "
        f"{audit.study.uncertainty.draws}, with a standard error of {percent(error)}, which the "
        f"audit cannot tell from the {percent(allowed)} that is allowed"
    )


def amount(value: float, within: float) -> str:
    """A difference of costs, with what the gaps leave open."""
    return cell(value, ",.0f") + f" ± {within:,.0f}" * bool(within >= 0.5)
