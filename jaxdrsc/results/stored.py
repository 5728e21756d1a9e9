"""Read back the folder that `write_results` wrote. It needs no study, and loads no JAX."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdrsc.results.files import INCOMPLETE, read_json
from jaxdrsc.scheduling.endings import outcome_of
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.settings import FORMAT

_COMPARED = (
    *("status", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate"),
    *("meets_confidence", "worst_distribution_violation_rate", "holds_for_ambiguity_set"),
    *("proven_index", "reason"),
)
# A unit that is called 007 or NA keeps its name.
_TEXT_COLUMNS = (
    *("case", "unit", "name", "plant", "link"),
    *("rule", "outage", "where", "plants", "weak_area"),
)


@dataclass(frozen=True, eq=False, repr=False)
class StoredCase:
    """`figures` is the case's entry in results.json, and `tables` its rows of each CSV file."""

    case: str
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    @property
    def status(self) -> str:
        return self.figures["status"]

    @property
    def reason(self) -> str | None:
        """None if the release that wrote the folder gave none."""
        return self.figures.get("reason")

    @property
    def outcome(self) -> str:
        return outcome_of(self.status, self.reason, self.cost_per_h)

    @property
    def cost_per_h(self) -> float | None:
        return self.figures.get("cost_per_h")

    @property
    def gap(self) -> float | None:
        return self.figures.get("gap")

    @property
    def safe(self) -> bool:
        """The verdict of the audit at the time. Older files hold only what it follows from."""
        figures = self.figures
        stable = figures.get("meets_confidence") or figures.get("stability_assessed") is False
        passed = stable and self.cost_per_h is not None and not figures.get("breaches")
        return figures.get("safe", bool(passed)) is True

    @property
    def audited(self) -> bool:
        """False if the run was stopped between solving this case and auditing it."""
        return self.figures.get("audited") is not False

    @property
    def holds_for_ambiguity_set(self) -> bool | None:
        """None if the release that wrote the folder did not test it."""
        return self.figures.get("holds_for_ambiguity_set")

    def to_frame(self) -> pd.DataFrame:
        """Its rows of schedule.csv, which `audit_schedule` takes."""
        if "schedule" not in self.tables:
            raise StudyError(f"the folder had no schedule.csv, so {self.case} has no hours")
        return self.tables["schedule"].copy()

    def __repr__(self) -> str:
        cost = "no schedule" if self.cost_per_h is None else f"{self.cost_per_h:,.1f} per hour"
        verdict = "safe" if self.safe else "NOT safe" if self.audited else "NOT audited"
        return f"StoredCase({self.case}: {self.outcome}, {cost}, {verdict})"


class Results(Mapping[str, StoredCase]):
    """A stored run, by case. `content` is results.json, and `missing` its absent tables."""

    def __init__(
        self, content: dict[str, Any], cases: dict[str, StoredCase], missing: tuple[str, ...]
    ) -> None:
        self.content, self.missing, self._cases = content, missing, cases

    def __getitem__(self, case: str) -> StoredCase:
        return self._cases[case]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cases)

    def __len__(self) -> int:
        return len(self._cases)

    def to_frame(self) -> pd.DataFrame:
        """A row for each case."""
        rows = [{key: found.figures.get(key) for key in _COMPARED} for found in self.values()]
        frame = pd.DataFrame(rows, pd.Index(list(self), name="case"), list(_COMPARED))
        return frame.assign(outcome=[case.outcome for case in self.values()])

    def parameters(self) -> pd.DataFrame:
        """The uncertain parameters, as the run ranked them."""
        rows = self.content.get("parameters") or {}
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="parameter"), dtype=float)

    def __repr__(self) -> str:
        return f"Results({self.content.get('study')!r})\n{by_outcome(self.to_frame()).to_string()}"

    def _repr_html_(self) -> str:
        return by_outcome(self.to_frame()).to_html()


def by_outcome(frame: pd.DataFrame) -> pd.DataFrame:
    """A table for people to read, with the outcome in the place of the status."""
    shown = frame.assign(status=frame.outcome).drop(columns="outcome")
    return shown.rename(columns={"status": "outcome"})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The costs, verdicts and tables that `write_results` or `jaxdrsc run` left in a folder."""
    folder = Path(folder)
    folder = folder.parent if folder.name == "results.json" and folder.is_file() else folder
    if (folder / INCOMPLETE).exists():
        raise StudyError(
            f"{folder} has {INCOMPLETE}: writing stopped partway, so its files may belong to "
            "different runs; run the study again"
        )
    content = _read_content(folder / "results.json")
    names = [name for name in content.get("files", ["schedule.csv"]) if name.endswith(".csv")]
    present = {path.name for path in folder.iterdir()}
    tables = {name[:-4]: _read_table(folder / name) for name in names if name in present}
    cases = {
        case: StoredCase(case, figures, {name: _rows(t, case) for name, t in tables.items()})
        for case, figures in content["cases"].items()
    }
    return Results(content, cases, tuple(name for name in names if name not in present))


def _read_content(path: Path) -> dict[str, Any]:
    content = read_json(path)
    if not isinstance(content, dict) or not isinstance(cases := content.get("cases"), dict):
        raise StudyError(f"{path} has no cases, so it does not hold the results of a run")
    if (version := content.get("format")) != FORMAT:
        raise StudyError(f"{path}: format = {version!r}, and this version reads format {FORMAT}")
    for case, figures in cases.items():
        if not isinstance(figures, dict) or "status" not in figures:
            raise StudyError(f"{path}: the case {case} has no status")
    files = content.get("files", [])
    if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
        raise StudyError(f"{path}: files must be a list of names")
    return content


def _read_table(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
        if "timestamp" in table:
            table["timestamp"] = pd.to_datetime(table.timestamp, format="ISO8601")
    except (OSError, ValueError) as error:
        cause = str(error).strip().splitlines()[0]
        raise StudyError(f"{path} is not as jaxdrsc wrote it: {cause}") from None
    if "case" not in table:
        raise StudyError(f"{path} is not as jaxdrsc wrote it: it has no column case")
    for name in table.columns:
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(_as_given)
    return table.rename(columns=_as_given)


def _as_given(cell: Any) -> Any:
    """Without the apostrophe that kept a spreadsheet from running it."""
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def _rows(table: pd.DataFrame, case: str) -> pd.DataFrame:
    return table[table.case == case].reset_index(drop=True)
