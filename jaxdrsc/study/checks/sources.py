"""What `check` and a run say of the models of a study's sources and loads."""

from collections import defaultdict

from jaxdrsc.dynamics.gains import SWINGS_HZ
from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import listed


def source_lines(study: StudyData) -> list[str]:
    by_origin, lines = defaultdict(list), []
    for model in filter(None, study.source_models):
        by_origin[model.origin].append(model)
    for origin, models in by_origin.items():
        multiples = sorted(model.multiple for model in models)
        span = " to ".join(dict.fromkeys(f"{multiples[end]:.2f}" for end in (0, -1)))
        lines.append(
            f"{len(models)} source(s) from {origin}: effective reactance {span} times their own"
        )
        lines += [f"  {scan.summary}" for scan in [models[0].scan] if scan]
    return lines


def source_remarks(study: StudyData) -> list[str]:
    """What the eigenvalues do not judge."""
    if not study.has_modelled_converter:
        return []
    pairs = zip(study.sources, study.source_models, strict=True)
    remarks = []
    if fixed := [unit.name for unit, model in pairs if model is None]:
        remarks.append(
            f"these sources are taken as fixed voltages: {listed(fixed, 12)}; that can hide an "
            "unstable hour, since near 5 Hz a machine is twice as weak, and near 15 Hz an inverter "
            "can be; give machine data or set stability.machine = typical, and name a converter "
            "for each gfm unit"
        )
    if any(study.source_models):
        remarks.append(f"swings between sources, below {SWINGS_HZ:g} Hz, are not judged")
    return remarks


def source_notes(study: StudyData) -> list[str]:
    """Data and settings that change nothing."""
    given, is_ac = study.settings.stability, study.settings.schedule.ac
    has_models = any(unit.has_model(given.machine) for unit in study.sources)
    is_spread = any(m.cv or any(m.gain_cv.values()) for m in filter(None, study.source_models))
    lacks_plant = not study.has_modelled_converter
    checks = {
        "the sources' models have no effect, because no gfl unit has a model or a scan": (
            has_models and lacks_plant
        ),
        "the units' machine data have no effect, because stability.machine = fixed": (
            given.machine == "fixed" and any(unit.xd2_pu for unit in study.sources)
        ),
        "the sources' models shape no schedule unless stability.index = withstand; only the "
        f"eigenvalues use them{', at their stated gains' * is_spread}": (
            any(study.source_models) and not study.is_withstand
        ),
        "stability.constant_power_share has no effect without schedule.ac and a converter with a "
        "model or a scan, since only that audit has loads": (
            given.constant_power_share and (lacks_plant or not is_ac)
        ),
        "stability.load_lag_s has no effect without stability.constant_power_share": (
            given.load_lag_s and not given.constant_power_share
        ),
    }
    return [note for note, applies in checks.items() if applies]
