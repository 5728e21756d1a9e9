"""A network from a named case or a file, by the reader of its format."""

from dataclasses import replace
from pathlib import Path

from jaxdrsc.inputs.cgmes.files import folder_files, profiles_among
from jaxdrsc.inputs.cgmes.network import read_cgmes
from jaxdrsc.inputs.matpower.case import read_matpower
from jaxdrsc.inputs.other_formats import FORMATS, read_named_case, read_other_format
from jaxdrsc.inputs.pandapower.network import read_pandapower
from jaxdrsc.inputs.pandapower.tables import is_pandapower
from jaxdrsc.inputs.psse.raw import read_raw
from jaxdrsc.inputs.pypsa.files import is_pypsa
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.network import Network, SourceFile

# Only these modules are ever imported, whatever a study names.
NAMED_CASES = (
    *("case4gs", "case6ww", "case9", "case14", "case24_ieee_rts"),
    *("case30", "case39", "case57", "case118", "case300"),
)
_READERS = {".m": read_matpower, ".raw": read_raw}
_BINARY = (".pwb", ".zip")
# Opening these would run code.
_PICKLES = (".p", ".pkl", ".pickle")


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
    if path.is_dir():
        if not (profiles := profiles_among(path.name, folder_files(path))):
            raise StudyError(f"{path}: this folder holds no CGMES files; give {FORMATS}")
        return read_cgmes(path.resolve().name, profiles, notes)
    if suffix in _PICKLES:
        raise StudyError(
            f"{path.name}: a pickle can run code, and is never opened; save it with to_json"
        )
    if suffix in (".xml", ".zip") and (
        profiles := profiles_among(path.name, {path.name: read_bytes(path)})
    ):
        return read_cgmes(path.name, profiles, notes)
    if suffix in _READERS:
        source = SourceFile(read_bytes(path), read_text(path, notes, code_page), suffix, code_page)
        return replace(_READERS[suffix](path.name, source.text, notes), source=source)
    data = read_bytes(path) if suffix in _BINARY else read_text(path, notes, code_page).encode()
    if suffix == ".json" and is_pandapower(text := data.decode()):
        return read_pandapower(path.name, text, notes)
    return read_other_format(path.name, data, notes)
