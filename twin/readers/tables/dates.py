"""The spelling of one date, time of day or UTC offset."""

import datetime as dt
import re
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januar",
            "feb february februar",
            "mar march mär märz mrz",
            "apr april",
            "may mai",
            "jun june juni",
            "jul july juli",
            "aug august",
            "sep sept september",
            "oct october okt oktober",
            "nov november",
            "dec december dez dezember",
        ),
        start=1,
    )
    for name in names.split()
}
# CST and IST are left out: each names several zones.
_ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}

_MONTH = f"(?:{'|'.join(sorted(_MONTHS, key=len, reverse=True))})"
_DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]|(?:19|20)\d{6}"
    rf"|\d\d?(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
    rf"|{_MONTH}[-/. ]*\d\d?(?:st|nd|rd|th)?[-/, ]+(?:\d{{4}}|\d\d)"
)
_HALF = r"\s?[ap]\.?m\.?"
_TIME = (
    rf"\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+|:\d{{3}})?)?(?:{_HALF})?"
    rf"|\d\d?{_HALF}|\d{{6}}|\d{{4}}|\d\d?"
)
_ZONE = r"(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[a-z]{1,4}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,?\s+"
_STAMP = re.compile(rf"(?:{_WEEKDAY})?({_DATE})(?:(?:,?\s+|[T_:]|\s+-\s+)(\d.*))?", re.I)
# As Java and C print a date: Thu Mar 14 06:00:00 CET 2024.
_YEAR_LAST = re.compile(
    rf"(?:{_WEEKDAY})?({_MONTH} +\d\d?) (\d\d:\d\d\S*(?: \S+)?) (\d{{4}})", re.I
)
_UNTIL = r"\s*(?:[-/~\u2013]|to|bis)\s*"
_CLOCK = re.compile(
    rf"(?P<time>{_TIME})(?:\s*(?P<zone>{_ZONE}))?"
    rf"(?:{_UNTIL}(?:(?:{_DATE})[T ]+)?(?P<end>{_TIME})(?:\s*(?:{_ZONE}))?)?"
    r"(?:\s*\((?P<note>[a-z/]+)\))?",
    re.I,
)


class Clock(NamedTuple):
    """A time of day. Of an interval, its start."""

    seconds: float  # up to 86400, for 24:00
    zone: str  # as written after the time; "" if nothing is
    end_s: float | None  # "10:00-11:00" is an interval, or a time with the offset -11:00


def split_stamp(text: str) -> tuple[str, str] | None:
    """The date and the rest, if the text begins with something shaped like a date."""
    if match := _YEAR_LAST.fullmatch(text):
        return f"{match[1]} {match[3]}", match[2]
    if match := _STAMP.fullmatch(text):
        return match[1], match[2] or ""
    if re.fullmatch(r"(?:19|20)\d{8}(?:\d\d){0,2}", text):
        return text[:8], text[8:].ljust(4, "0")
    if match := re.fullmatch(rf"({_DATE}){_UNTIL}(?:{_DATE})", text, re.I):
        return match[1], ""
    return None


def parse_date(text: str, order: str) -> dt.date | None:
    """The date, if it is valid in this order. A year in front or a month's name overrules that."""
    parts = re.findall(rf"\d+|{_MONTH}", text.casefold())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts[0]) == 4:
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS and (order != "ymd" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("20" if int(year) < 69 else "19") + year
    try:
        date = dt.date(int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return date if 1800 < date.year < 2200 else None  # pandas holds few more


def parse_clock(text: str) -> Clock | None:
    # Java adds the zone's name to an offset. German meters call the autumn's hours 2A and 2B.
    text = re.sub(r"(?<=\d)\[[\w/+-]+\]$|(?<=^2)[AB](?=:)|(?<=^02)[AB](?=:)", "", text)
    match = _CLOCK.fullmatch(text)
    if not match or (seconds := _seconds(match["time"])) is None:
        return None
    zone = (match["zone"] or "").upper()
    if zone in ("H", "UHR"):
        zone = ""
    if not zone and (note := (match["note"] or "").upper()) in _ZONE_HOURS:
        zone = note
    end = _seconds(zone[1:]) if zone.startswith("-") and not match["end"] else None
    return Clock(seconds, zone, end)


def _seconds(text: str) -> float | None:
    if text.isdigit() and len(text) > 2:
        text = ":".join(re.findall("..", text))
    hours, minutes, seconds, fraction = [*re.findall(r"\d+", text), "0", "0", "0"][:4]
    hour = int(hours)
    if half := re.search("[ap]", text.lower()):
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    total = 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}")
    return total if int(minutes) < 60 and int(seconds) < 60 and total <= 86400 else None


def offset_s(zone: str) -> int | None:
    """The seconds east of UTC of "+01:00", "UTC-5" or "CEST"; None if unknown."""
    if zone in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[zone]
    match = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d))?", zone)
    if not match or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
