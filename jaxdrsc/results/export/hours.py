"""Choose the schedule and its hours, solve them, and write them."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxdrsc.audit.operation.ac import NONE_EXISTS, AcCheck
from jaxdrsc.audit.scenarios import in_likeliest_scenario
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.inputs.loading import load_study
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.results.export.matpower import matpower_text
from jaxdrsc.results.export.own_file import OwnFile, own_file
from jaxdrsc.results.export.own_hour import hour_in_own_file
from jaxdrsc.results.export.pandapower import pandapower_text
from jaxdrsc.results.export.psse import raw_text
from jaxdrsc.results.export.snapshot import Snapshot
from jaxdrsc.results.files import write_together
from jaxdrsc.results.stored import Results, load_results
from jaxdrsc.study.errors import StudyError, expected, listed
from jaxdrsc.study.fingerprint import grid_fingerprint
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import SourceFile
from jaxdrsc.study.settings import Settings

_FORMATS = ("m", "raw", "json")
_HEADER_BYTES = 4096


class _Hours(NamedTuple):
    files: dict[int, Path]
    skipped: dict[int, str]


class Exported(_Hours):
    """The file of each hour, and for each hour that has none, why. It unpacks as these two.

    `notes` says what was assumed or added, and what the files could not be made to hold.
    """

    notes: tuple[str, ...] = ()


def export(
    study: Study | str | os.PathLike[str],
    results: Any,
    to: str | os.PathLike[str],
    *,
    case: str | None = None,
    hour: int | None = None,
    format: str | None = None,
) -> Exported:
    """Write one solved hour to a .m, .raw or .json file, or without `hour` all to a folder.

    `results` is a folder of results, or what `load_results`, `run` or `schedule` returned. The
    settings that they were made with replace those of the study. A network that came from a .raw
    file is written as a copy of that file, with the hour's values.
    """
    target = Path(to)
    kind = _format(target, hour, format)
    check, rows, case = _solved(study, results, case)
    if hour is not None and hour not in range(len(rows)):
        raise StudyError(
            f"hour {hour} is not in these results, whose hours are 0 to {len(rows) - 1}"
        )
    files, texts, skipped = {}, {}, {}
    notes: list[str] = []
    own = own_file(check.study, notes) if kind == "raw" else None
    for chosen in range(len(rows)) if hour is None else [int(hour)]:
        if (flow := check.flows[rows[chosen]]) is None:
            is_proven = check.flow_states[rows[chosen]] == NONE_EXISTS
            skipped[chosen] = (
                "it has no AC power flow" if is_proven else "no AC power flow was found"
            )
            continue
        name = f"hour_{chosen:0{len(str(len(rows) - 1))}}.{kind}"
        files[chosen] = path = target / name if hour is None else target
        texts[path.name] = _content(Snapshot(check, rows[chosen], flow, case), path, own, notes)
    if not files:
        first, why = next(iter(skipped.items()))
        cure = "; run the study with schedule.ac = true" * (not check.study.settings.schedule.ac)
        others = ", and no other hour was solved" * (len(skipped) > 1)
        raise StudyError(f"hour {first} of {case} cannot be written: {why}{others}{cure}")
    if hour is None and (
        stale := sorted({p.name for p in target.glob(f"hour_*.{kind}")} - set(texts))
    ):
        raise StudyError(
            f"{target} has {listed(stale)}, which would pass for hours of this schedule; "
            "remove them, or choose another folder"
        )
    source = check.study.network.source
    if in_use := [str(path) for path in files.values() if _is_network(path, source)]:
        raise StudyError(
            f"{listed(in_use)} is a study's network, and is no export to replace; "
            "nothing was written"
        )
    if foreign := [str(path) for path in files.values() if _is_foreign(path)]:
        raise StudyError(f"{listed(foreign)} exists and is no export; nothing was written")
    write_together(target if hour is None else target.parent, texts)
    exported = Exported(files, skipped)
    exported.notes = tuple(dict.fromkeys(notes))
    return exported


def _content(hour: Snapshot, path: Path, own: OwnFile | None, notes: list[str]) -> bytes:
    if own:
        return hour_in_own_file(hour, own, notes)
    if path.suffix.lower() == ".raw":
        return raw_text(hour, notes).encode()
    if path.suffix.lower() == ".json":
        return pandapower_text(hour, notes).encode()
    return matpower_text(hour, path.stem).encode()


def _is_network(path: Path, source: SourceFile | None) -> bool:
    """A study may have been drafted from an export, which then still bears the mark of one."""
    if not path.is_file():
        return False
    is_copy_by_init = path.stem == "network" and path.with_name("study.toml").exists()
    return is_copy_by_init or (source is not None and read_bytes(path) == source.data)


def _is_foreign(path: Path) -> bool:
    """Every export says near its start that jaxdrsc solved it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"olved by jaxdrsc" not in file.read(_HEADER_BYTES)


def _format(target: Path, hour: int | None, given: str | None) -> str:
    suffix = target.suffix.lower().removeprefix(".")
    if given is not None and (given := given.lower().removeprefix(".")) not in _FORMATS:
        raise StudyError(f"the format '{given}' is unknown; it is m or raw, or json for pandapower")
    if hour is None:
        if suffix in _FORMATS:
            raise StudyError(
                f"{target} is one file, which holds one hour; name the hour, or a folder"
            )
        return given or "m"
    if suffix not in _FORMATS or given not in (None, suffix):
        raise StudyError(f"{target}: the file's name must end in .{given or 'm or .raw or .json'}")
    return suffix


def _solved(source: Any, results: Any, case: str | None) -> tuple[AcCheck, list[int], str]:
    """The check of the schedule, the row of each hour, and the name of the case."""
    if isinstance(results, str | os.PathLike):
        results = load_results(results)
    cases = {results.case: results} if hasattr(results, "case") else results
    if not hasattr(cases, "keys") or hasattr(cases, "columns"):
        raise StudyError(f"export takes results or their folder, not {type(results).__name__}")
    if case is None and len(cases) != 1:
        raise StudyError(f"name the case to export: {', '.join(cases)}")
    if (case := case or next(iter(cases))) not in cases:
        raise StudyError(f"the results have no case '{case}'; {expected(case, cases)}")
    if (chosen := cases[case]).cost_per_h is None:
        raise StudyError(f"{case} has no whole schedule to export; its outcome is {chosen.outcome}")
    if isinstance(results, Results):
        study = _as_it_was(source, results)
        record = in_likeliest_scenario(study, as_record(study, chosen.to_frame()))
        rows = list(range(len(record.hour)))
    elif hasattr(chosen, "plan"):
        study, record, rows = chosen.study, chosen.record, chosen.record.central.tolist()
    else:
        raise StudyError(
            "one stored case lacks its settings; pass all the results, and name the case"
        )
    study.require_ac_data("export")
    return AcCheck(study, record), rows, case


def _as_it_was(source: Any, results: Results) -> Study:
    """Whole sections are replaced, so that a key which the run had cleared is cleared again."""
    stored = results.content.get("settings")
    if not isinstance(stored, dict):
        raise StudyError("results.json has no settings, so the hours cannot be rebuilt")
    if digest := results.content.get("grid_fingerprint"):
        # No uncertainty enters a power flow, and samples may have come from a table that is gone.
        # Nor do outages, and the file's may need settings that the run had changed.
        used = {name: stored.get(name) for name in ("system", "schedule", "scenarios", "rules")}
        used |= dict.fromkeys(("security", "strength"))
    else:  # older results have only the fingerprint of the whole study
        used = {name: stored.get(name) for name in Settings.model_fields}
    if not isinstance(source, Study):
        source = load_study(source, used)
    study = source.with_settings(used)
    own = grid_fingerprint(study) if digest else study.fingerprint
    if own != (digest or results.content.get("fingerprint")):
        raise StudyError(
            f"the network, units or profiles of {study.name} are not those that these results were "
            "made with; give that study, or run this one again"
        )
    return study
