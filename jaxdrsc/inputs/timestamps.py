"""Dates and times as people save them, in hours on one axis.

`01/02/2030` has two readings, so a whole column is read under each order of day and month.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise

from jaxdrsc.inputs.numbers import narrow

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FILLERS = ("t", "st", "nd", "rd", "th", "at", "of")
_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<h>\d\d?):?(?P<m>\d\d)?)?$"
)
_TIME = r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]\.?m\.?)?"
_RANGE = re.compile(
    rf"(?P<start>.*?{_TIME}) ?(?:[-–—~]|to) ?(?P<end>.*?{_TIME})(?: ?\(\w+\))?", re.IGNORECASE
)
# A date with no year is tried in a common year and in a leap year.
_ORDERS = [(order, year) for order in ("ymd", "dmy", "mdy") for year in (2001, 2004)]
SERIAL_ORIGIN, _SERIALS = date(1899, 12, 30).toordinal(), range(10_000, 100_000)
_HOUR = timedelta(hours=1)


def date_readings(texts: Sequence[str]) -> list[list[float]]:
    """The hour at which each date starts, under every order that fits them all."""
    readings = []
    for order, year in _ORDERS:
        with suppress(ValueError, OverflowError):
            reading = [24.0 * _day(text, order, year) for text in texts]
            readings += [] if reading in readings else [reading]
    return readings


def split_stamp(cell: object) -> tuple[str, float]:
    """A cell's date, which may be empty, and its hours after that date's midnight in UTC."""
    if isinstance(cell, timedelta):
        return "", cell / _HOUR
    text = cell.isoformat() if isinstance(cell, date | time) else " ".join(str(cell).split())
    text = narrow(text[:80]).lower()
    if clock := _CLOCK.search(text):
        return _date_part(text[: clock.start()]), _clock_hours(clock)
    with suppress(ValueError):  # the compact forms of ISO 8601, such as 20300131T13
        stamp = datetime.fromisoformat(text.upper())
        offset = (stamp.utcoffset() or timedelta()) / _HOUR
        return stamp.date().isoformat(), stamp.hour + stamp.minute / 60 - offset
    if not text:
        raise ValueError("no time")
    return text, 0.0


def _date_part(text: str) -> str:
    """A workbook stores a bare time of 24:00 as the first day of its calendar."""
    return "" if text.startswith(("1899-12-3", "1900-01-01")) else text.strip(" ,_")


def _clock_hours(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            raise ValueError("no such time")
        hour = hour % 12 + 12 * (clock["half"] == "p")
    hours = hour + minute / 60 + round(second) / 3600
    if hours > 24 or minute > 59 or second >= 60:
        raise ValueError("no such time")
    return hours - _offset(clock)


def utc_offset(text: str) -> float:
    """The hours by which a timestamp's clock is ahead of UTC, if it says."""
    clock = _CLOCK.search(narrow(" ".join(text.split())[:80]).lower())
    return _offset(clock) if clock else 0.0


def _offset(clock: re.Match[str]) -> float:
    size = int(clock["h"] or 0) + int(clock["m"] or 0) / 60
    return -size if clock["sign"] == "-" else size


@lru_cache(maxsize=256)
def _day(text: str, order: str, usual_year: int) -> int:
    words = [
        word
        for word in re.findall(r"\d+|[^\W\d_]+", text.lower())
        if word not in _FILLERS and not word.startswith(_WEEKDAYS)
    ]
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    elif len(words) == 1 and int(words[0]) in _SERIALS:
        return SERIAL_ORIGIN + int(words[0])
    if len(words) == 2 and not text.replace(".", "", 1).replace(",", "", 1).isdigit():
        words.insert(order.index("y"), str(usual_year))
    parts = dict(zip(order, words, strict=True))
    if len(parts["y"]) not in ((4,) if order == "ymd" else (2, 4)):
        raise ValueError("no year")
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX reads two digits
    return date(year, _month(parts["m"]), int(parts["d"])).toordinal()


def _month(word: str) -> int:
    named = [i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)]
    return named[0] if named else int(word)


def range_starts(texts: Sequence[str]) -> list[str] | None:
    """The starts, if the column holds ranges such as 00:00-00:30 and not offsets from UTC.

    One cell cannot tell the two apart. But an offset stays, and a range's end moves on.
    """
    matches = [_RANGE.fullmatch(narrow(" ".join(text.split())[:120])) for text in texts]
    ranges = [match for match in matches if match]
    if not ranges or len(ranges) < len(texts):
        return None
    moves = sum(one["end"] != other["end"] for one, other in pairwise(ranges))
    try:
        steps = [(split_stamp(r["end"])[1] - split_stamp(r["start"])[1]) % 24 for r in ranges]
    except ValueError:
        return None
    is_short = all(0 < step <= 1 + 1e-9 for step in steps)
    is_range = 2 * moves >= len(ranges) - 1 and (is_short or len(ranges) > 3)
    return [match["start"] for match in ranges] if is_range else None
