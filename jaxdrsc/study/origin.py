"""Where a study was read from, so that it can be read again with another table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

TABLES = ("network", "units", "profiles", "links")


class Origin(NamedTuple):
    """`overrides` were given as the file was read, and the `changes` followed in this order."""

    path: Path
    overrides: Mapping[str, Any]
    changes: tuple[Mapping[str, Any], ...] = ()

    def then(self, change: Mapping[str, Any]) -> "Origin":
        return self._replace(changes=(*self.changes, dict(change)))
