"""What `init` makes of any source, and the one writer of its files."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdrsc.dynamics.gains import CONNECTION, TUNINGS
from jaxdrsc.inputs.links import COLUMNS as LINK_COLUMNS
from jaxdrsc.inputs.loading import study_from_frames
from jaxdrsc.inputs.unit_columns import COLUMNS
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import Network
from jaxdrsc.study.settings import FORMAT, overridden


class Assumed(NamedTuple):
    """A setting that the source does not give."""

    value: Any
    meaning: str


SHED_COST = Assumed(10000, "per MWh of demand not served")
_LIMIT = Assumed(2.0, "the least gSCR at which the inverters are stable")
_CONFIDENCE = Assumed(0.95, "how sure you must be of stability in each hour")
_CV = Assumed(0.05, "each reactance's standard deviation over its mean; a cv column overrides it")
_FREQUENCY = Assumed(CONNECTION["frequency_hz"], "of the grid, which its file does not give")
_GAIN_CV = Assumed(
    dict.fromkeys(("pll_kp", "pll_ki", "current_kp"), 0.05),
    "set gains in this table, or replace this line by withstand_scr from a data sheet",
)


@dataclass(frozen=True, eq=False)
class Draft:
    """`network_name` is a named case or one of `other_files`. Without it, the network is written.

    `schedule` is that section of study.toml. `assumed` marks what is neither a setting nor a
    unit's cell. The `account` of the units' kinds is printed after all other notes.
    """

    source: str
    network: Network | None
    units: pd.DataFrame
    profiles: pd.DataFrame
    schedule: Mapping[str, Any]
    notes: Sequence[str]
    account: Sequence[str] = ()
    network_name: str = ""
    other_files: Mapping[str, Any] = field(default_factory=dict)
    assumed: Mapping[str, float] = field(default_factory=dict)
    profiles_in_mw: bool = False
    links: pd.DataFrame | None = None

    def study(self, overrides: Mapping[str, Any] | None = None) -> Study:
        """The study that the files hold, with all the notes."""
        notes, raw = list(self.notes), tomllib.loads(self._toml(None))
        for key in ("format", "network", "units", "profiles", "links"):
            raw.pop(key, None)
        units, links = _marked(self.units), None if self.links is None else _marked(self.links)
        try:
            settings = overridden(raw, overrides or {}, notes)
            study = study_from_frames(self.network, units, self.profiles, settings, links=links)
        except StudyError as error:
            raise StudyError(*(f"{self.source}, as {one}" for one in error.problems)) from None
        return replace(study, notes=tuple(dict.fromkeys((*notes, *study.notes, *self.account))))

    def files(self, converter: str | None = None) -> dict[str, Any]:
        """Bytes or DataFrames, by name. With a `converter`, its needs judge the study."""
        files = {"units.csv": _marked(self.units), "profiles.csv": self.profiles}
        if self.links is not None:
            files["links.csv"] = _marked(self.links)
        if self.network and not self.network_name:
            files["network.m"] = _matpower(self.network).encode()
        return files | {**self.other_files, "study.toml": self._toml(converter).encode()}

    def _sections(self, converter: str | None) -> dict[str, Mapping[str, Any]]:
        sections: dict[str, Mapping[str, Any]] = {}
        if self.network:
            sections["stability"] = {"index": "gscr", "limit": _LIMIT, "confidence": _CONFIDENCE}
            sections["uncertainty"] = {"cv": _CV}
        sections["schedule"] = schedule = dict(self.schedule)
        if areas := schedule.pop("demand_areas", None):
            sections["schedule.demand_areas"] = areas
        if converter is None:
            return sections
        if converter not in TUNINGS:
            raise StudyError(
                f"--converter '{converter}' is unknown; {expected(converter, TUNINGS)}"
            )
        if not self.network:
            raise StudyError(f"--converter needs a network, and {self.source} has none; drop it")
        name = Assumed(converter, "of each gfl unit whose own converter column is empty")
        hertz = self.network.frequency_hz or _FREQUENCY
        return sections | {
            "stability": {"index": "withstand", "converter": name, "confidence": _CONFIDENCE},
            f"converters.{converter}": {"frequency_hz": hertz, "gain_cv": _GAIN_CV},
        }

    def _toml(self, converter: str | None) -> str:
        network = (self.network_name or "network.m") if self.network else False
        head = [f"format = {FORMAT}", f"network = {_toml_value(network)}"]
        head += ['units = "units.csv"', 'profiles = "profiles.csv"']
        if "demand_mw" in self.assumed:
            head[-1] += "  # ASSUMED: an example day, which is known below by its means"
        if self.links is not None:
            head.append('links = "links.csv"')
        if self.profiles_in_mw:
            head.append("profiles_in_mw = true")
        body, marks = [], [f"{key}={value:.6g}" for key, value in self.assumed.items()]
        for section, settings in self._sections(converter).items():
            body += ["", f"[{section}]"]
            for key, value in settings.items():
                name = key if re.fullmatch(r"\w+", key, re.ASCII) else _toml_value(key)
                if isinstance(value, Assumed):
                    body.append(f"{name} = {_toml_value(value.value)}  # ASSUMED: {value.meaning}")
                    marks.append(f"{section}.{key}={_toml_value(value.value)}")
                else:
                    body.append(f"{name} = {_toml_value(value)}")
        if marks:
            head.append("\n# Results name each of these until you change its value or delete it.")
            head += ["assumed = [", *(f"  '{mark}'," for mark in marks), "]"]
        return "\n".join([*head, *body, ""])


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {item}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def _marked(units: pd.DataFrame) -> pd.DataFrame:
    """The column `assumed` goes last, and each column that it names gains its drafted value."""
    if "assumed" not in units:
        return units
    cells = [_with_values(row) for row in units.to_dict("records")]
    return units.drop(columns="assumed").assign(assumed=cells)


def _with_values(row: Mapping[Any, Any]) -> str:
    def mark(word: re.Match[str]) -> str:
        value: Any = "" if pd.isna(row.get(word[0])) else row[word[0]]
        return f"{word[0]}={value if isinstance(value, str) else format(value, '.6g')}"

    return re.sub(rf"\b({'|'.join((*COLUMNS, *LINK_COLUMNS))})\b", mark, row["assumed"])


def _matpower(network: Network) -> str:
    """The buses and branches, as a MATPOWER case."""
    ac, is_first = network.ac, np.arange(len(network.buses)) == 0
    assert ac is not None
    is_transformer: Any = network.is_listed_as_transformer
    buses: list[Any] = [network.buses, np.where(is_first, 3, 1), network.load_mw, ac.load_mvar]
    buses += [ac.shunt_mva.real, ac.shunt_mva.imag, 1, 1, 0, ac.base_kv, 1]
    buses += [ac.v_max_pu, ac.v_min_pu]
    branches: list[Any] = [*network.ends.T, ac.r_pu, network.x_pu, ac.charging_pu]
    branches += [network.rating_mw, *network.higher_ratings_mw.T]
    branches += [network.tap * is_transformer, np.degrees(network.shift_rad), 1, -360, 360]
    lines = ["function mpc = network", "mpc.version = '2';", f"mpc.baseMVA = {network.base_mva:g};"]
    for name, columns in (("bus", buses), ("branch", branches)):
        rows = np.column_stack(np.broadcast_arrays(*columns))
        lines += [f"mpc.{name} = [", *(" ".join(f"{x:.15g}" for x in r) + ";" for r in rows), "];"]
    return "\n".join([*lines, ""])
