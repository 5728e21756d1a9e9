"""Where the grid is weak, in sentences and table cells."""

from typing import Any

from jaxdrsc.audit.index.modes import NEAR_LIMIT
from jaxdrsc.audit.index.weak_spots import Spot
from jaxdrsc.schedules.phrases import hour_spans, listed
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.ambiguity import safety_factor

# The report shows so many of each, and results.json has the rest.
_MODES = 8
_PLANTS = 10
_MACHINES = 20
_PLANT_HEADER = (
    *("plant", "bus", "participation", "if none were curtailed"),
    *("available (MWh)", "curtailed (MWh)", "curtailed"),
)


def weak_spot_lines(schedule: Schedule) -> list[str]:
    """The mode that binds longest, what sets the limit, and the supporting machines."""
    spots, lines = schedule.weak_spots(), []
    if spots.modes:
        first, more = spots.modes[0], len(spots.modes) - 1
        line = f"The grid is weakest at {_place(first)}, in {_hours(first.hours)}."
        if more:
            others = "is one other binding mode" if more == 1 else f"are {more} other binding modes"
            line += f" There {others}."
        lines.append(line)
    if spots.network_hours:
        lines.append(
            f"In {_hours(spots.network_hours)} the network sets the limit, and not the commitment: "
            "even with every source online, it is too weak for all the available output. "
            f"The schedule curtails {spots.network_curtailed_mwh:,.0f} MWh there."
        )
    if names := [machine.name for machine in spots.stability_machines]:
        verb = "runs" if len(names) == 1 else "run"
        lines.append(f"In some hours, {listed(names)} {verb} only to keep the grid strong enough.")
    return lines


def weak_spot_section(schedule: Schedule) -> dict[str, Any]:
    spots, study = schedule.weak_spots(), schedule.study
    machines = [
        (m.name, str(m.bus), hour_spans(m.hours) + _after(m.outage), f"{m.extra_cost:,.0f}")
        for m in spots.stability_machines
    ]
    return {
        "case": schedule.case,
        "radius": safety_factor(study),
        "near": NEAR_LIMIT,
        "examined": spots.hours_examined,
        "modes": [_mode(spot, study.index_name) for spot in spots.modes[:_MODES]],
        "more_modes": len(spots.modes[_MODES:]),
        "machines": machines[:_MACHINES],
        "more_machines": len(machines[_MACHINES:]),
    }


def _mode(spot: Spot, index_name: str) -> dict[str, Any]:
    rows = [
        (
            *(plant.name, str(plant.bus), f"{plant.participation:.0%}"),
            f"{plant.participation_uncurtailed:.0%}",
            *(f"{plant.available_mwh:,.0f}", f"{plant.curtailed_mwh:,.0f}"),
            f"{plant.curtailed_mwh / (plant.available_mwh or 1.0):.0%}",
        )
        for plant in spot.plants[:_PLANTS]
    ]
    text = (
        f"It binds in {_hours(spot.hours)}, and its {index_name} falls to {spot.least_index:.3f}."
    )
    if (rest := 1 - sum(plant.participation for plant in spot.plants[:_PLANTS])) >= 0.005:
        text += f" Plants that are not listed have the other {rest:.0%} of the participation."
    return {"place": _place(spot), "text": text, "rows": [_PLANT_HEADER, *rows]}


def _place(spot: Spot) -> str:
    plants = listed([f"{plant.name} (bus {plant.bus})" for plant in spot.plants], 3)
    return plants + _after(spot.outage)


def _after(outage: str | None) -> str:
    return f" after the outage of {outage}" if outage else ""


def _hours(hours: tuple[int, ...]) -> str:
    return f"hour{'s' * (len(hours) > 1)} {hour_spans(hours)}"
