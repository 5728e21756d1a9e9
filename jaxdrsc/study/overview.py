"""What was read, in a few lines, so that a user can see that it is what they meant."""

from jaxdrsc.study import limits
from jaxdrsc.study.errors import listed
from jaxdrsc.study.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import KINDS, column


def overview(study: Study) -> list[str]:
    network, settings, uncertainty = study.network, study.settings, study.uncertainty
    demand = study.profiles.demand_mw[: study.hours]
    fleet = {kind: [unit for unit in study.units if unit.kind == kind] for kind in KINDS}
    sizes = (f"{len(u)} {k} ({column(u, 'p_max_mw').sum():,.0f} MW)" for k, u in fleet.items() if u)
    cv = uncertainty.std / uncertainty.mean
    given = settings.surrogate.model_dump(exclude_defaults=True)
    lines = [
        f"network: {network.name}, {(network.buses >= 0).sum()} buses, "
        f"{len(network.x_pu)} branches, base {network.base_mva:g} MVA",
        f"units: {', '.join(sizes)}; {len(study.switchable)} switchable, "
        f"{len(study.groups)} group(s)",
        f"hours: {study.hours}, demand {demand.min():,.0f} to {demand.max():,.0f} MW",
        f"stability: {study.index_name} at least {study.limit:g}, "
        f"with confidence {settings.stability.confidence:g}",
        f"uncertainty: {len(cv)} reactances of {uncertainty.mean.min():.4g} to "
        f"{uncertainty.mean.max():.4g} p.u., CV {cv.min():.1%} to {cv.max():.1%}",
        f"surrogate: {', '.join(f'{k} = {v}' for k, v in given.items()) or 'chosen at run time'}",
    ]
    if condensers := [unit.name for unit in study.sources if not unit.p_max_mw]:
        lines.insert(2, f"condensers, with no output: {listed(condensers)}")
    if inertia := column(study.sources, "inertia_mws").sum():
        lines.insert(2, f"inertia: {inertia:,.0f} MWs with every source online")
    supply = study.profiles.availability(study.units)[: study.hours] @ column(
        study.units, "p_max_mw"
    )
    notes = [*study.notes, *idle_settings(study)]
    if (short := demand > supply).any():
        notes.append(
            f"demand is above all available power in {short.sum()} hour(s), "
            f"first in hour {short.argmax()}"
        )
    if len(cv) + len(study.farms) > limits.PARAMETERS:
        notes.append(f"a run takes at most {limits.PARAMETERS:,} units; merge those of each plant")
    return lines + [f"note: {note}" for note in notes]
