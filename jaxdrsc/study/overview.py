"""What was read, in a few lines, so that a user can see that it is what they meant."""

from jaxdrsc.study import limits
from jaxdrsc.study.checks.converters import converter_lines
from jaxdrsc.study.errors import listed
from jaxdrsc.study.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import stamp
from jaxdrsc.study.reactive import VOLTAGES_PU
from jaxdrsc.study.units import KINDS, column


def overview(study: Study) -> list[str]:
    demand = study.profiles.demand_mw[: study.hours]
    return [
        _network(study),
        *_fleet(study),
        f"hours: {study.hours}{_start(study)}, "
        f"demand {demand.min():,.0f} to {demand.max():,.0f} MW",
        *_stability(study),
        *converter_lines(study),
        *_security(study),
        *_ac(study),
        *(f"assumed by init: {phrase}" for phrase in study.assumptions),
        *(f"note: {note}" for note in _notes(study)),
    ]


def _start(study: Study) -> str:
    if (times := study.profiles.times) is not None:
        return f" from {stamp(times[0])}"
    return f" from the profiles' hour {first}" if (first := study.profiles.first_hour) else ""


def _network(study: Study) -> str:
    if not (network := study.network).is_given:
        return "network: none, so all units stand on one bus"
    return (
        f"network: {network.name}, {(network.buses >= 0).sum()} buses, "
        f"{len(network.x_pu)} branches, base {network.base_mva:g} MVA"
        + f", in {network.islands} islands"
        * (network.islands > 1)
    )


def _fleet(study: Study) -> list[str]:
    fleet = {kind: [unit for unit in study.units if unit.kind == kind] for kind in KINDS}
    sizes = (f"{len(u)} {k} ({column(u, 'p_max_mw').sum():,.0f} MW)" for k, u in fleet.items() if u)
    lines = [
        f"units: {', '.join(sizes)}; {len(study.switchable)} switchable, "
        f"{len(study.groups)} group(s)"
    ]
    if inertia := column(study.sources, "inertia_mws").sum():
        lines.append(f"inertia: {inertia:,.0f} MWs with every source online")
    if condensers := [unit.name for unit in study.sources if not unit.p_max_mw]:
        lines.append(f"condensers, with no output: {listed(condensers)}")
    if stores := [f"{u.name} ({u.p_max_mw:g} MW, {u.energy_mwh:g} MWh)" for u in study.stores]:
        lines.append(f"storage, among those units: {listed(stores)}")
    if links := [f"{k.name} ({k.p_min_mw:g} to {k.p_max_mw:g} MW)" for k in study.links.each]:
        lines.append(f"links, whose terminals are among those units: {listed(links)}")
    return lines


def _stability(study: Study) -> list[str]:
    if not study.has_network:
        return ["stability: not assessed without a network; only the case none can run"]
    settings, uncertainty = study.settings, study.uncertainty
    mean = uncertainty.mean[: uncertainty.reactances]
    cv = uncertainty.std[: len(mean)] / mean
    drawn = "" if uncertainty.is_normal else f"; audited with {uncertainty.draws}"
    if samples := study.samples:
        rows, columns = samples.values.shape
        drawn = f"; {columns} of them from {rows:,} samples in {samples.name}{drawn}"
    given = settings.surrogate.model_dump(exclude_defaults=True)
    return [
        f"stability: {study.index_name} at least {study.limit:g}, "
        f"with confidence {settings.stability.confidence:g}",
        f"uncertainty: {len(cv)} reactances of {mean.min():.4g} to "
        f"{mean.max():.4g} p.u., CV {cv.min():.1%} to {cv.max():.1%}{drawn}",
        f"surrogate: {', '.join(f'{k} = {v}' for k, v in given.items()) or 'chosen at run time'}",
    ]


def _security(study: Study) -> list[str]:
    lines, rules = [], study.settings.rules
    if outages := study.outages:
        lines.append(
            f"security: {study.index_name} at least {study.security_limit:g} after each of "
            f"{len(outages)} outage(s), of which {sum(o.splits for o in outages)} split the network"
        )
    if rules.in_force:
        lines.append(f"rules: {', '.join(f'{k} = {getattr(rules, k)}' for k in rules.in_force)}")
    return lines


def _ac(study: Study) -> list[str]:
    if not study.has_network:
        return []
    if lacks := study.lacks_for_ac:
        return [f"AC power flow: not checked, since the network lacks {'; '.join(lacks)}"]
    use = "held in every hour" if study.settings.schedule.ac else "checked after scheduling"
    lines = [f"AC power flow: {use}" + ", and after each outage" * study.settings.security.ac]
    if controls := study.controls.values():
        taps = sum(control.branch is not None for control in controls)
        lines.append(f"{len(controls) - taps} shunt(s) and {taps} tap(s) are set in each hour")
    if assumed := study.reactive.assumed:
        lines.append(f"Mvar ranges are assumed for {listed(assumed)}")
    network = study.network
    if network.ac and (bare := (network.buses >= 0) & (network.ac.v_max_pu <= 0)).any():
        low, high = VOLTAGES_PU
        lines.append(f"voltage limits of {low} to {high} p.u. are assumed at {bare.sum()} bus(es)")
    return ["; ".join(lines)]


def _notes(study: Study) -> list[str]:
    notes = [*study.notes, *idle_settings(study)]
    supply = study.profiles.availability(study.units) @ column(study.units, "p_max_mw")
    if (short := (study.profiles.demand_mw > supply)[: study.hours]).any():
        notes.append(
            f"demand is above all available power in {short.sum()} hour(s), "
            f"first in hour {short.argmax()}"
        )
    if study.has_network and len(study.uncertainty.mean) + len(study.farms) > limits.PARAMETERS:
        notes.append(f"a run takes at most {limits.PARAMETERS:,} units; merge those of each plant")
    return notes
