"""The day-ahead series that timeseries_pointers.csv names."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdrsc.inputs.rts.source import Entry, read_entries
from jaxdrsc.inputs.text import read_text
from jaxdrsc.study.errors import StudyError, listed

_HEADERS = ("Simulation", "Category", "Object", "Parameter", "Data File")
_DAY = ["Year", "Month", "Day"]
_HOURS = [str(period) for period in range(1, 25)]


class Series:
    """Hands out each series in MW, and knows which were never asked for."""

    def __init__(self, folder: Path, notes: list[str]) -> None:
        self._folder, self._notes = folder, notes
        self._files: dict[Path, pd.DataFrame] = {}
        self._pointers: dict[tuple[str, ...], Entry] = {}
        self.times: pd.Index | None = None
        entries = read_entries(folder / "timeseries_pointers.csv", _HEADERS, notes)
        for entry in entries:
            simulation, *key = (entry.text(header) for header in _HEADERS[:4])
            if simulation != "DAY_AHEAD":
                continue
            if (first := self._pointers.setdefault(tuple(key), entry)) is not entry:
                raise StudyError(f"{entry.place}: it repeats {first.place}; remove one")
        self._unused = dict(self._pointers)
        notes.append(
            "timeseries_pointers.csv: the DAY_AHEAD series are read as MW, without their Scaling "
            f"Factor; {len(entries) - len(self._pointers)} of other simulations are left out"
        )

    def objects(self, category: str, parameter: str) -> list[str]:
        return [key[1] for key in self._pointers if key[::2] == (category, parameter)]

    def get(self, category: str, name: str, parameter: str, *aliases: str) -> np.ndarray | None:
        """The file's column is `name`, or else one of `aliases`."""
        if (pointer := self._pointers.get(key := (category, name, parameter))) is None:
            return None
        self._unused.pop(key, None)
        path = _whatever_the_case(self._folder, pointer.text("Data File"))
        if path not in self._files:
            self._files[path] = self._read(path)
        table = self._files[path]
        for header in (name, *aliases, ""):
            if header in table:
                return _megawatts(path.name, table[header])
        raise StudyError(f"{path.name}: no column '{name}', which {pointer.place} names; add it")

    def note_unused(self) -> None:
        if names := [f"{name} ({parameter})" for _, name, parameter in self._unused]:
            self._notes.append(f"timeseries_pointers.csv: these are left out: {listed(names)}")

    def _read(self, path: Path) -> pd.DataFrame:
        table = _by_time(path.name, read_text(path, self._notes))
        self.times = table.index if self.times is None else self.times
        if not table.index.equals(self.times):
            raise StudyError(
                f"{path.name} has {len(table)} periods from {table.index[0]}, and the load has "
                f"{len(self.times)} from {self.times[0]}; every series must cover the same times"
            )
        return table


def _by_time(name: str, text: str) -> pd.DataFrame:
    """A file with a column for each hour of the day holds one series, which gets no name."""
    try:
        table = pd.read_csv(io.StringIO(text), keep_default_na=False, low_memory=False)
        if "Period" not in table and set(_HOURS) <= set(table):
            table = table.set_index(_DAY)[_HOURS].rename_axis(columns="Period").stack()
            table = table.rename("").reset_index().astype({"Period": int})
        step = pd.Timedelta(days=1) / max(table["Period"].max(), 24)
        times = pd.to_datetime(table[_DAY]) + (table["Period"] - 1) * step
        if table.empty or times.isna().any():
            raise ValueError("no times")
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{name}: its times cannot be read; each row needs whole numbers under Year, Month, "
            "Day and Period"
        ) from None
    return table.set_index(times)


def _megawatts(name: str, cells: pd.Series) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    for at in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise StudyError(
            f"{name}, {cells.index[at]:%Y-%m-%d %H:%M}: {cells.name} is '{cells.iloc[at]}'; "
            "it must be a number of MW, and not negative"
        )
    return values


def _whatever_the_case(folder: Path, relative: str) -> Path:
    """Some copies spell a folder HYDRO in the pointers and Hydro on the disk."""
    path = folder
    for part in Path(relative.replace("\\", "/")).parts:
        if path.is_dir() and not (path / part).exists():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path /= part
    return path
