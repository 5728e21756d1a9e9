"""The day-ahead series that timeseries_pointers.csv names."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdrsc.inputs.rts.source import Entry, has_rows, read_entries
from jaxdrsc.inputs.text import read_text
from jaxdrsc.study.errors import StudyError, listed

_HEADERS = ("Simulation", "Category", "Object", "Parameter", "Data File")
_DAY = ["Year", "Month", "Day"]
_PERIODS_A_DAY = (24, 48, 72, 96, 120, 144, 240, 288)


class Series:
    """Hands out each series in MW, and knows which were never asked for."""

    def __init__(self, folder: Path, notes: list[str]) -> None:
        self._folder, self._notes = folder, notes
        self._files: dict[Path, pd.DataFrame] = {}
        self._pointers: dict[tuple[str, ...], Entry] = {}
        self._period = _stated_period(folder / "simulation_objects.csv", notes)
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

    @property
    def files_read(self) -> set[Path]:
        return {path.resolve() for path in self._files}

    def note_unused(self) -> None:
        if names := [f"{name} ({parameter})" for _, name, parameter in self._unused]:
            self._notes.append(f"timeseries_pointers.csv: these are left out: {listed(names)}")

    def _read(self, path: Path) -> pd.DataFrame:
        table = _by_time(path.name, read_text(path, self._notes), self._period)
        self.times = table.index if self.times is None else self.times
        if not table.index.equals(self.times):
            raise StudyError(
                f"{path.name} has {len(table)} periods from {table.index[0]}, and the load has "
                f"{len(self.times)} from {self.times[0]}; every series must cover the same times"
            )
        return table


def _stated_period(path: Path, notes: list[str]) -> pd.Timedelta | None:
    """The length of a day-ahead period, if the layout's settings give it."""
    for entry in read_entries(path, ("Simulation_Parameters",), notes) if has_rows(path) else ():
        is_period = entry.text("Simulation_Parameters") == "Period_Resolution"
        if is_period and (seconds := entry.number("DAY_AHEAD", 0)):
            if seconds not in [86_400 / count for count in _PERIODS_A_DAY]:
                raise StudyError(
                    f"{entry.place}: a period of {seconds:g} s must be 5 to 60 minutes, "
                    "and divide an hour"
                )
            return pd.Timedelta(seconds=seconds)
    return None


def _by_time(name: str, text: str, period: pd.Timedelta | None) -> pd.DataFrame:
    """A file with a column for each period of the day holds one series, which gets no name.

    Periods count from 0 or from 1, within each day or through the whole file.
    """
    try:
        table = pd.read_csv(io.StringIO(text), keep_default_na=False, low_memory=False)
        if "Period" not in table:
            periods = [header for header in table if header.strip().isdigit()]
            table = table.set_index(_DAY)[periods].rename_axis(columns="Period").stack()
            table = table.rename("").reset_index().astype({"Period": int})
        days, place = pd.to_datetime(table[_DAY]), table["Period"] - min(table["Period"].min(), 1)
        if table.empty or days.isna().any() or table["Period"].min() < 0:
            raise ValueError("no times")
        if days.nunique() > 1 and (place.diff()[1:] == 1).all():
            place = place % days.value_counts().max()
        count = int(place.max()) + 1
        step = period or pd.Timedelta(days=1) / max(count, 24)
        times = days + place * step
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{name}: its times cannot be read; each row needs whole numbers under Year, Month, "
            "Day and Period"
        ) from None
    per_day = pd.Timedelta(days=1) / step
    if count > per_day or per_day not in _PERIODS_A_DAY or (count < per_day and days.nunique() > 1):
        raise StudyError(
            f"{name}: a day has {count} periods, which do not fill 24 hours in steps of "
            f"{step.total_seconds():g} s; mend them, or Period_Resolution in simulation_objects.csv"
        )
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
