"""What a generator's type and fuel say of it. A label that is not understood is a doubt."""

import re
from dataclasses import replace

from jaxdrsc.study.network import Generator

MACHINE = "machine"
INVERTERS = ("wind", "solar", "inverter", "storage")
_ROTATING = (MACHINE, "condenser")
# MATPOWER's and the EIA's codes for prime movers and fuels. A code is a whole label.
_CODES = {
    "wind": "wt ws w1 w2 w3 w4 wnd wp",
    "solar": "pv sun rtpv upv dpv",
    "storage": "ba es fw ess mwh",
    "inverter": "fc dc",
    "condenser": "sc sync",
    "load": "dl",
    MACHINE: "st cp gt ct ca cs cc ic hy ps ce nb np bt ror ng dfo rfo jf ker pc bit sub lig ant "
    "rc wc nuc wat geo lfg obg og bfg msw wds wdl blq ab wh",
}
_OF_CODE = {code: name for name, codes in _CODES.items() for code in codes.split()}
# The first that matches decides: a solar-thermal plant turns a machine, and a wind turbine none.
_WORDS = {
    r"svc|stat ?com|static (var|comp|sync)\w*|cap ?bank": "static compensator",
    r"wind\w*|(on|off)wind|dfig|wtg": "wind",
    r"photo ?voltaics?|(solar)?pv(solar)?": "solar",
    r"batter(y|ies)|bess|flywheels?": "storage",
    r"fuel ?cells?|hvdc|inverters?|converters?|asynchronous|async|induction": "inverter",
    r"solar ?thermal|csp|pumped|compressed air": MACHINE,
    r"solar": "solar",
    r"storage": "storage",
    r"condensers?|sync?(hronous)? ?(con|cond|comp\w*)|syncgen": "condenser",
    r"coal|lignite|coke|peat|gas(es)?|lng|[oc]cgt|oil|petroleum|diesel|distillate|kerosene|"
    r"nuclear|uranium|hydro(electric|power)?|water|river|reservoir|geothermal|bio(mass|gas)|"
    r"bagasse|wood|waste|refuse|steam|combined cycle|combustion|fossil|thermal|chp|"
    r"cogen\w*|synchronous": MACHINE,
}
# Beside one of these, a machine's word or fuel does not show that a machine is on the grid.
_NOT_A_MACHINE = re.compile(
    r"\b((non|not) (sync|thermal)\w*|virtual|synthetic|(variable|adjustable) speed|doubly fed|"
    r"micro ?turbines?|sofc|ibr|vsc|dc|grid (following|forming)|gf[lm]|li ion|lithium|"
    r"tidal|waves?|hydrokinetic|imports?|(?<!base )(?<!peak )loads?|demand|shedding)\b"
)
_UNKNOWN = ("un", "ot", "oth", "unknown", "other", "all other")
_BLANK = ("", "na", "n a", "nan", "none", "null")


def _plain(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower()))


def meaning(label: str) -> str:
    """A technology, `MACHINE`, or nothing if the label is not understood."""
    words = re.sub(r"\d+", " ", _plain(label[:200]))
    for pattern, technology in _WORDS.items():
        if re.search(rf"\b({pattern})\b", words):
            return "" if technology in _ROTATING and _NOT_A_MACHINE.search(words) else technology
    return _OF_CODE.get(_plain(label.partition("(")[0]), "")


def labelled(generator: Generator, type_label: str, fuel: str = "") -> Generator:
    """The type decides where it is understood, unless it makes a machine of wind or a battery."""
    given = tuple(label.strip() for label in (type_label, fuel) if _plain(label) not in _BLANK)
    if not given:
        return generator
    by_type, by_fuel = meaning(type_label), meaning(fuel)
    generator = replace(generator, labels=(*generator.labels, *given))
    if by_type in _ROTATING and _contradicts_machine(_plain(type_label), fuel):
        return replace(generator, doubt=fuel.strip())
    if not by_type and by_fuel in _ROTATING and _plain(type_label) not in (*_BLANK, *_UNKNOWN):
        return replace(generator, doubt=given[0])
    if not (technology := by_type or by_fuel):
        telling = (label for label in given if _plain(label) not in _UNKNOWN)
        return replace(generator, doubt=next(telling, given[0]))
    if technology == MACHINE:
        return replace(generator, kind="sg", origin="label")
    return replace(generator, technology=technology, origin="label")


def _contradicts_machine(type_words: str, fuel: str) -> bool:
    """The sun may raise steam, and stored water or air may turn a machine."""
    technology, words = meaning(fuel), _plain(fuel)
    if words in ("solar", "sun", "sun solar"):
        return not re.search(r"\b(st|cp|csp|steam|solar ?thermal)\b", type_words)
    if technology == "storage" and not re.search("batter|bess", words):
        return not re.search(r"\b(ps|ce|pumped|compressed air)\b", type_words)
    return technology not in _ROTATING and bool(technology or _NOT_A_MACHINE.search(words))
