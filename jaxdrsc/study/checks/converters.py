"""What `check` says of a study's converters."""

from jaxdrsc.dynamics.gains import STRONGEST
from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import listed


def converter_lines(study: StudyData) -> list[str]:
    lines = []
    for position, converter in enumerate(study.converters):
        count = (study.converter_of == position).sum()
        factor = f"{converter.factor_mean:.3f} ± {converter.factor_std:.3f}"
        spread = f", times a factor of {factor}" if converter.factor_std else ""
        lines.append(
            f"converter {converter.name}, in {count} unit(s): withstand SCR {converter.full:.3f} "
            f"at full output and {converter.idle:.3f} at none{spread}; "
            f"{'from its model' if converter.is_modelled else 'as given, with no model'}"
        )
    return lines + [f"note: {note}" for note in ceiling_notes(study)]


def ceiling_notes(study: StudyData) -> list[str]:
    return [
        f"the model of {converter.name} is unstable again at short-circuit ratios above "
        f"{converter.ceiling:.3g}; no grid is judged as stronger than {STRONGEST:g}"
        for converter in study.converters
        if converter.ceiling
    ]


def converter_notes(study: StudyData) -> list[str]:
    settings, used = study.settings, {converter.name for converter in study.converters}
    tables = settings.converters or {}
    named = [*tables, *(own.name for own in study.own_converters)]
    if not study.has_network:
        is_given = named or any(farm.converter or farm.stays_connected for farm in study.farms)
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
    if staying := [farm.name for farm, kind in pairs if farm.stays_connected and kind < 0]:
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
    return notes
