"""`init --converter`: a drafted study that is judged by a converter's withstand ratios."""

import re

from jaxdrsc.dynamics.gains import TUNINGS
from jaxdrsc.study.errors import StudyError, expected

_INDEX = """\
index = "withstand"  # the largest factor by which every plant's need of strength could grow
converter = "{name}"  # ASSUMED: of each gfl unit whose own converter column is empty
"""
_TABLE = """
[converters.{name}]  # set its gains here, or withstand_scr and withstand_scr_idle from a data sheet
gain_cv = {{pll_kp = 0.05, pll_ki = 0.05, current_kp = 0.05}}  # ASSUMED
"""


def with_converter_drafted(settings: bytes, name: str) -> bytes:
    """From the text of a drafted study.toml."""
    if name not in TUNINGS:
        raise StudyError(f"--converter '{name}' is unknown; {expected(name, TUNINGS)}")
    text, count = re.subn(r"index = .*\nlimit = .*\n", _INDEX.format(name=name), settings.decode())
    if not count:
        raise StudyError("--converter needs a network, and this test system has none; leave it out")
    return (text + _TABLE.format(name=name)).encode()
