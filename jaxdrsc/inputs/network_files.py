"""A network from a named case or a file, by the reader of its format."""

from pathlib import Path

from jaxdrsc.inputs.matpower.case import read_matpower
from jaxdrsc.inputs.other_formats import read_named_case, read_other_format
from jaxdrsc.inputs.psse.raw import read_raw
from jaxdrsc.inputs.pypsa.files import is_pypsa
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.network import Network

# Only these modules are ever imported, whatever a study names.
NAMED_CASES = (
    *("case4gs", "case6ww", "case9", "case14", "case24_ieee_rts"),
    *("case30", "case39", "case57", "case118", "case300"),
)
_READERS = {".m": read_matpower, ".raw": read_raw}
_BINARY = (".pwb", ".zip")


def read_network(
    name: str, folder: Path, notes: list[str], code_page: str | None = None
) -> Network:
    """A named case, or a file relative to `folder`."""
    if name.strip().lower() in NAMED_CASES:
        return read_named_case(name.strip().lower(), notes)
    path = folder / name
    if is_pypsa(path):
        from jaxdrsc.inputs.pypsa.grid import read_pypsa_grid  # pandas is slow to import

        return read_pypsa_grid(path, notes)
    suffix = path.suffix.lower()
    if not suffix and not path.exists():
        raise StudyError(
            f"network '{name}' is neither a file nor a named case; {expected(name, NAMED_CASES)}"
        )
    if suffix in _READERS:
        return _READERS[suffix](path.name, read_text(path, notes, code_page), notes)
    data = read_bytes(path) if suffix in _BINARY else read_text(path, notes, code_page).encode()
    return read_other_format(path.name, data, notes)
