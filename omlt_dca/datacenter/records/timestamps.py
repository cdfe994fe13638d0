"""Dates and times of day, as exports spell them. All times are in minutes."""

import re
from dataclasses import dataclass
from datetime import date, datetime

DAY = 24 * 60
_EPOCH = date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(\d{1,2})(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?"
    r"(?:\s+[-\u2013]\s+.*|[-\u2013]\d\d?:\d\d(?<=^.{11})"  # the end of an interval
    r"|\s*(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?|\s*\(?([A-Z]{1,4})\)?)?$",
    re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])\s?(\d\d?)\2\s?(\d{1,4})\.?", re.ASCII)
_COUNT = re.compile(
    r"[a-z ]{0,8}(\d{1,5}(?:[.,]\d+)?)(?:\s?[-\u2013]\s?\d+)?\s?[a-z*]?", re.I | re.A
)
_SUMMER = re.compile(r"[A-Z]+DT|[A-Z]EST(?<!AEST)|BST")
_MONTH_NAME = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


@dataclass(frozen=True)
class Timestamp:
    """The text of a `date`, the `minute` of the day, and the clock's `offset` from UTC, as given.

    Of a zone's name, only whether it is summer time is kept.
    """

    date: str = ""
    minute: int | None = None
    offset: int | None = None


def split_timestamp(cell: str) -> Timestamp:
    cell = cell.replace("\u202f", " ").replace("\u00a0", " ")
    if found := _CLOCK.search(cell):
        hour, minute, second, half, sign, ahead, ahead_minutes, zone = found.groups()
        hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
        minutes = 60 * hours + int(minute or 0) + (int(second or 0) >= 30)
        offset = None if zone is None else 60 * bool(_SUMMER.fullmatch(zone.upper()))
        if sign:
            offset = int(f"{sign}1") * (60 * int(ahead) + int(ahead_minutes or 0))
        if minutes <= DAY and int(minute or 0) < 60:
            return Timestamp(cell[: found.start()].rstrip(" T_,"), minutes, offset)
    return _from_number(cell) or Timestamp(cell)


def _from_number(cell: str) -> Timestamp | None:
    """Seconds or milliseconds since 1970, a spreadsheet's days since 1900, or YYYYMMDDhhmm."""
    if found := re.fullmatch(r"((?:19|20)\d{6})[T ]?(\d\d)(\d\d)?(?:00)?Z?", cell, re.ASCII):
        minute = 60 * int(found[2]) + int(found[3] or 0)
        if minute <= DAY and day_number(found[1], False) is not None:
            return Timestamp(found[1], minute)
    if re.fullmatch(r"1\d{9}(\d{3})?(\.0*)?", cell, re.ASCII):
        minutes = round(int(cell[:10]) / 60)
    elif re.fullmatch(r"[45]\d{4}([.,]\d+)?", cell, re.ASCII):
        minutes = round((float(cell.replace(",", ".")) - 25_569) * DAY)
    else:
        return None
    return Timestamp(date.fromordinal(_EPOCH + minutes // DAY).isoformat(), minutes % DAY)


def day_number(text: str, day_first: bool) -> int | None:
    """Days since 1970, or None if this is no date. Dots always have the day first."""
    text = _WEEKDAY.sub("", text)
    try:
        if re.fullmatch(r"(19|20)\d{6}", text, re.ASCII):
            return date.fromisoformat(text).toordinal() - _EPOCH
        if found := _NUMERIC_DATE.fullmatch(text):
            first, second, third = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                parsed = date(first, second, third)
            else:
                day, month = (first, second) if day_first or found[2] == "." else (second, first)
                parsed = date(third + 2000 * (third < 100), month, day)
        elif len(text) < 40 and _MONTH_NAME.search(text) and len(re.findall(r"\d+", text)) == 2:
            from dateutil.parser import parse

            parsed = parse(text, default=datetime(1, 1, 1), dayfirst=True, ignoretz=True).date()
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return parsed.toordinal() - _EPOCH if 1900 < parsed.year < 2200 else None


def count(cell: str) -> float | None:
    """The number in "7", "HE07", "Hour 7" or "07-08"."""
    found = _COUNT.fullmatch(cell)
    return float(found[1].replace(",", ".")) if found else None


def spelled(minutes: int, dated: bool) -> str:
    """A time, for a message."""
    day, minute = divmod(int(minutes), DAY)
    clock = f"{minute // 60:02}:{minute % 60:02}"
    return f"{date.fromordinal(_EPOCH + day)} {clock}" if dated else clock
