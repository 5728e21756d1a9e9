"""What `check` says of a study's converters."""

import numpy as np

from jaxdrsc.dynamics.gains import STRONGEST
from jaxdrsc.study.checks.sources import source_lines, source_notes, source_remarks
from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import listed
from jaxdrsc.study.settings import SCAN_ERROR
from jaxdrsc.study.units import Unit

# A scan at this output or less stands for an idle plant.
_IDLE_PU = 0.1


def converter_lines(study: StudyData) -> list[str]:
    lines = []
    for position, converter in enumerate(study.converters):
        count = (study.converter_of == position).sum()
        factor = f"{converter.factor_mean:.3f} ± {converter.factor_std:.3f}"
        spread = f", times a factor of {factor}" if converter.factor_std else ""
        lines.append(
            f"converter {converter.name}, in {count} unit(s): withstand SCR {converter.full:.3f} "
            f"at full output and {converter.idle:.3f} at none{spread}; "
            f"{converter.origin}"
        )
        if scan := converter.scan:
            lines.append(f"  {scan.summary}, on a grid of {converter.gains['frequency_hz']:g} Hz")
            for (p, q, v), at in zip(
                scan.model.points, scan.crossings(converter.gains), strict=True
            ):
                mode = f"at {at.frequency_hz:.1f} Hz" if at.frequency_hz else "by a drift"
                lines.append(f"  P = {p:.3g}, Q = {q:.3g}, V = {v:.3g}: {at.gain:.3f}, {mode}")
    notes = ceiling_notes(study) + source_remarks(study)
    return lines + source_lines(study) + [f"note: {note}" for note in notes]


def ceiling_notes(study: StudyData) -> list[str]:
    return [
        f"the model of {converter.name} is unstable again at short-circuit ratios above "
        f"{converter.ceiling:.3g}; no grid is judged as stronger than {STRONGEST:g}"
        for converter in study.converters
        if converter.ceiling
    ]


def converter_notes(study: StudyData) -> list[str]:
    settings, used = study.settings, {converter.name for converter in study.converters}
    used |= {unit.converter for unit in study.sources}
    tables = settings.converters or {}
    named = [*tables, *(own.name for own in study.own_converters)]
    if not study.has_network:
        is_given = named or any(unit.converter or unit.stays_connected for unit in study.units)
        return ["converters have no effect in a study without a network"] * bool(is_given)
    notes = [
        f"the converter {name} has no effect, because no gfl unit uses it; name it in "
        "stability.converter, or in the units' converter column"
        for name in dict.fromkeys(named)
        if name not in used
    ]
    if settings.stability.converter and all(farm.converter for farm in study.farms):
        notes.append("stability.converter has no effect, because every gfl unit names its own")
    notes += [
        f"converters.{name} has no withstand_scr_idle, so it is taken to need as much when idle "
        "as at full output"
        for name, table in tables.items()
        if name in used and table.withstand_scr and table.withstand_scr_idle is None
    ]
    pairs = zip(study.farms, study.converter_of, strict=True)
    if staying := [farm.name for farm, kind in pairs if _stays(farm) and kind < 0]:
        notes.append(f"stays_connected adds no need to {listed(staying, 5)} without a converter")
    stores = study.converter_of[[bool(farm.energy_mwh) for farm in study.farms]]
    notes += [
        f"storage with the converter {converter.name} needs more strength while it charges than "
        f"the {converter.idle:.3f} that the index takes; only the eigenvalues judge such hours"
        for kind, converter in enumerate(study.converters)
        if study.is_withstand and kind in stores and converter.more_to_charge
    ]
    given = [converter.name for converter in study.converters if not converter.is_modelled]
    if given and not study.is_withstand:
        notes.append(
            f"the withstand ratios of {listed(given, 5)} shape no schedule unless "
            "stability.index = withstand"
        )
    models = [converter for converter in study.converters if converter.is_modelled]
    if models and (stated := study.network.frequency_hz) not in (
        None,
        models[0].gains["frequency_hz"],
    ):
        notes.append(
            f"{study.network.name} is a grid of {stated:g} Hz, and the converters are judged at "
            f"{models[0].gains['frequency_hz']:g} Hz; set frequency_hz in their tables"
        )
    return notes + _scan_notes(study) + source_notes(study)


def _stays(farm: Unit) -> bool:
    """As its row asks. A terminal always stays connected."""
    return farm.stays_connected and not farm.is_terminal


def _scan_notes(study: StudyData) -> list[str]:
    """What is assumed of a scanned plant where it was not scanned."""
    tables = study.settings.converters or {}
    notes = [
        f"converters.{name} has no scan_error, so its scan is taken to be within {SCAN_ERROR:.0%}"
        for name, table in tables.items()
        if table.scan and not table.scan_error
    ]
    for scan in (converter.scan for converter in study.converters if converter.scan):
        name, spans = scan.file.name, np.ptp(scan.model.points, axis=0)
        is_stated = any(t.scan_q for t in tables.values() if t.scan == name) or scan.file.q_lags
        if not (is_stated or scan.model.points[:, 1].any()):
            notes.append(f"{name} has no point with Mvar to prove that q leads d; state scan_q")
        if sum(converter.is_modelled for converter in study.converters) > 1:
            low, high = scan.model.band_hz
            notes.append(
                f"while a plant of {name} is connected, the eigenvalues judge modes from {low:.3g} "
                f"to {high:.3g} Hz only, also those of other plants"
            )
        if scan.powers[0] > _IDLE_PU:
            notes.append(
                f"{name} starts at an output of {scan.powers[0]:.3g}, so an idle plant is taken to "
                "be as it is there"
            )
        fixed = [
            what for what, span in zip(("Mvar", "voltage"), spans[1:], strict=True) if not span
        ]
        if fixed and study.settings.schedule.ac:
            notes.append(
                f"{name} is at one {' and one '.join(fixed)}, so the audit under AC takes the "
                "plant to be the same at any other"
            )
    return notes
