"""What `[security]`, `[rules]` and `[strength]` need of a study."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Network
from jaxdrsc.study.units import column

# These changes of settings lift all that a study asks after outages.
WITHOUT_SECURITY = dict.fromkeys(("security.outages", "security.emergency_ratings", "security.ac"))


class Covers(NamedTuple):
    """A row for each outage and island, and a column for each unit. The sources that are `staying`
    must have room for the output of the units that are `lost`."""

    names: list[str]
    lost: np.ndarray
    staying: np.ndarray


def covers(study: StudyData) -> Covers:
    """None without `security.ac`. A terminal makes up nothing, since its link's flow is held."""
    names, rows, has_output = [], [], column(study.units, "p_max_mw") > 0
    for outage in study.outages if study.settings.security.ac else ():
        lost = study.elements.lost_units(outage)
        for near in study.in_island.T[study.in_island[lost & has_output].any(axis=0)]:
            names.append(outage.name)
            rows.append((near & lost, near & ~lost & study.is_source & ~study.is_terminal))
    both = np.reshape(rows, (len(rows), 2, len(has_output))).astype(bool)
    return Covers(names, both[:, 0], both[:, 1])


def emergency_mw(network: Network, ratings: str | float) -> np.ndarray:
    """Each branch's rating after an outage, or 0. One that the file leaves out is the plain one."""
    if not isinstance(ratings, str):
        return ratings * network.rating_mw
    given = network.higher_ratings_mw[:, "BC".index(ratings)]
    return np.where(given > 0, given, network.rating_mw)


def opened_branches(study: StudyData) -> list[int]:
    """Those after whose outage the flows are held. One that splits the network is not among them,
    since the study does not say which units would make up for the part that is lost."""
    is_asked = study.settings.security.emergency_ratings is not None
    return [outage.opened for outage in study.outages if is_asked and outage.opened is not None]


def are_terminals(study: StudyData, buses: list[int]) -> bool:
    """Whether these buses could have units, which a series capacitor's inner bus cannot."""
    if not buses:
        return True
    lines = study.settings.uncertainty.lines
    ends = [bus for line in lines for bus in (line.from_bus, line.to_bus)]
    known = [bus for bus in ends if bus in study.network.row_of]
    return study.network.is_inductive([*buses, *known, *(unit.bus for unit in study.units)])


def rule_conflicts(study: StudyData) -> list[str]:
    return [*_security(study), *_buses(study), *_inertia(study)]


def _security(study: StudyData) -> Iterator[str]:
    given, network = study.settings.security, study.network
    if given.is_asked and not study.has_network:
        yield "security.outages needs a network, and the study has none"
    elif given.is_asked and study.custom_index is not None:
        yield (
            f"security.outages holds for gSCR and SCR, not for {study.index_name}, which is not "
            "told of an outage; let your function return its least value over the outages"
        )
    if given.emergency_ratings is None:
        return
    if not study.settings.schedule.line_limits:
        yield "security.emergency_ratings needs schedule.line_limits = true"
    elif not given.is_asked:
        yield "security.emergency_ratings needs security.outages"
    elif (letter := given.emergency_ratings) in ("B", "C") and not (
        network.higher_ratings_mw[:, "BC".index(letter)].any()
    ):
        yield (
            f"security.emergency_ratings = '{letter}', but no branch of {network.name} has a "
            f"rating {letter}; give a multiple of the plain ratings instead, such as 1.2"
        )


def _buses(study: StudyData) -> Iterator[str]:
    settings, network = study.settings, study.network
    named = {
        "rules.fault_level_mva": settings.rules.fault_level_mva,
        "strength.buses": settings.strength.buses,
    }
    for key, buses in named.items():
        if buses and not study.has_network:
            yield f"{key} needs a network, and the study has none"
        elif unknown := [str(bus) for bus in buses or () if bus < 0 or bus not in network.row_of]:
            yield f"{key}: bus {listed(unknown)} is not in {network.name}, or reaches no unit"
        elif not are_terminals(study, list(buses or ()) if key.startswith("rules") else []):
            if not are_terminals(study, [study.units[0].bus]):  # whichever bus the rule names
                yield (
                    "uncertainty.lines: a line ends at the inner bus of a series capacitor; merge "
                    "the capacitor with its line"
                )
                continue
            inner = [str(bus) for bus in buses or () if not are_terminals(study, [bus])]
            yield (
                f"{key}: negative reactances outweigh the lines at bus "
                f"{listed(inner or list(map(str, buses or ())))}, as inside a series capacitor, so "
                "its fault level is undefined; name a bus at the end of the compensated line"
            )
    if settings.strength.condenser_mva and not (study.has_network and study.is_coupled):
        yield "strength.condenser_mva needs a network, and gscr or withstand as the index"


def _inertia(study: StudyData) -> Iterator[str]:
    """A condenser or a grid-forming inverter may have none, but a generator always has some."""
    rules = study.settings.rules
    if rules.rocof_hz_per_s and not rules.frequency_hz:
        yield "rules.rocof_hz_per_s needs rules.frequency_hz, such as 50 or 60"
    if not (asked := [key for key in ("inertia_mws", "rocof_hz_per_s") if getattr(rules, key)]):
        return
    lacking = [u.name for u in study.sources if u.kind == "sg" and u.p_max_mw and not u.inertia_mws]
    if lacking or not any(unit.inertia_mws for unit in study.sources):
        yield (
            f"rules.{asked[0]} needs the units' columns inertia_s and rating_mva, its base; they "
            f"give no inertia for {listed(lacking) or 'any source'}"
        )
