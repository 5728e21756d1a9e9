"""A plan's page and files."""

from pathlib import Path

import numpy as np

from jaxdrsc.experiments.planning.purchase import Purchase
from jaxdrsc.report.exhibits import Exhibit, write_exhibits
from jaxdrsc.report.network_figure import network_figure
from jaxdrsc.report.sweep_hours import SHORTFALL, duration_figure

_CANDIDATES = (
    "The saving is the running cost that the last unit of a kind avoids in a year, give or take "
    "within_per_year. It is blank if a day has no schedule without that unit.",
    "At an annual cost above fewer_above, a portfolio with fewer of that candidate is cheaper, and "
    "below more_below one with more is. Only the portfolios that were scheduled count, so the "
    "choice may change sooner. A blank means that none of them changes it.",
)
_UNHELD = "These are schedules that ignore stability, on the days that chose the portfolio."
_TIES = (
    "A portfolio ties if its bound is not above the cost of the chosen one. The costs are those of "
    "the days that chose, each weighted by the days that it stands for."
)
_DAYS = (
    "A day that was judged had no part in the choice. One that joined it had first failed or shed, "
    "or promised most under another portfolio."
)
_SHORT = (
    "These hours miss the limit at some parameters within the study's confidence, even with every "
    "source online and the plants curtailed as far as demand allows."
)


def write_page(folder: Path, purchase: Purchase) -> None:
    study, table, hours = purchase.study, purchase.candidates, purchase.shortfall
    built = table[table.built > 0].groupby("bus").built.sum()
    labels = [f"+{count}" for count in built]
    drawn = network_figure(
        study, np.zeros(len(study.network.buses)), built.index.tolist(), (), ("built", labels)
    )
    exhibits = [Exhibit("plan_candidates", "What is built", table, drawn, _CANDIDATES)]
    if len(purchase.still_short):
        exhibits.append(
            Exhibit(
                "plan_still_short", "What still falls short", purchase.still_short, None, (_SHORT,)
            )
        )
    if len(hours):
        shares = hours.assign(weight=100 * hours.share_of_days / (hours.hour.max() + 1))
        curve = duration_figure(shares, {"shortfall_mva": "shortfall (MVA)"}, "% of hours")
        title = "The shortfall before and after"
        exhibits.append(Exhibit("plan_shortfall", title, hours, curve, (SHORTFALL, _UNHELD)))
    exhibits += [
        Exhibit("plan_portfolios", "The next-best portfolios", purchase.portfolios, None, (_TIES,)),
        Exhibit("plan_days", "The audit of each day", purchase.days, None, (_DAYS,)),
    ]
    about = " ".join([*purchase.summary(), *(f"Note: {note}." for note in purchase.notes)])
    write_exhibits(
        folder, "plan", f"What to buy for {study.name}", about, exhibits, facts=purchase.figures()
    )
