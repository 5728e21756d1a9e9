"""The kind of each PyPSA generator. One whose carrier is not understood gives no strength."""

import re
from collections.abc import Mapping

_WORDS = {
    "gfl": "wind onwind offwind solar pv photovoltaic battery bess",
    "other": "import imports export load shedding slack rooftop",
    "sg": "coal lignite gas ocgt ccgt oil diesel nuclear hydro ror biomass biogas geothermal "
    "waste steam chp csp",
}


def kind_of(carrier: str, given: Mapping[str, str]) -> str | None:
    """`given` maps carriers in lower case to kinds."""
    words = set(re.findall("[a-z]+", carrier.casefold()))
    known = (kind for kind, names in _WORDS.items() if words & set(names.split()))
    return given.get(carrier.casefold()) or next(known, None)
