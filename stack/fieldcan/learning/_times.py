"""The ways to read a reference's first column as seconds. Where it leaves a doubt, the log decides."""

import contextlib
import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fieldcan.fields._field import Numbers

TIME_UNITS_S = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0, "minutes": 60.0}
TIME_UNITS_S |= {"h": 3600.0, "hours": 3600.0}
_DAY_S = 86400
_DATE = r"\d{1,4}[-./ ]+(?:\d{1,2}|[A-Za-z]{3,9})[-./ ]+\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})[T ,_]+)?(?P<first>\d{{1,5}}):(?P<second>\d\d)(?::(?P<third>\d\d))?"
    r"(?:[.,](?P<fraction>\d{1,9}))?"
    r" ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.A,
)
_DATE_FORMATS = [
    order.replace("m", month).replace("Y", year)
    for order in ("%Y %m %d", "%d %m %Y", "%m %d %Y")
    for month in "mbB"
    for year in "Yy"
]


class Times(NamedTuple):
    seconds: Numbers
    step_s: float
    """Of the last digit."""
    reading: str


def is_date(cell: str) -> bool:
    return bool(re.fullmatch(_DATE, cell))


def is_time(cell: str) -> bool:
    """A time of day or a date, and no plain number."""
    return bool(_STAMP.fullmatch(cell)) or (is_date(cell) and not re.fullmatch(r"\d{1,3}([. ]\d{3})+", cell))


def readings_of(name: str, unit: str, cells: list[str], numbers: Numbers, steps: Numbers) -> list[Times]:
    """Raises `ValueError` if the cells are no times, or all the same."""
    if any(map(is_time, cells)):
        readings = _stamps(cells)
    elif not np.isfinite(numbers).all():
        raise ValueError(f"the time {cells[int(np.argmin(np.isfinite(numbers)))]!r:.40} is no number")
    else:
        units = {"seconds": 1.0, "hours": 3600.0, "milliseconds": 1e-3}
        if stated := TIME_UNITS_S.get((unit or re.split(r"[_ /]", name)[-1]).lower()):
            units = {next((word for word, each in units.items() if each == stated), unit or name): stated}
        elif name == "Time":
            units = {"hours": 3600.0} | units
        elif numbers.min() > 1e11:
            units = {"milliseconds": 1e-3, "microseconds": 1e-6}
        if not stated and 30_000 < numbers.min() < numbers.max() < 60_000:
            units["a spreadsheet's days"] = _DAY_S
        readings = [Times(numbers * each, float(steps.max()) * each, word) for word, each in units.items()]
    if not np.ptp(readings[0].seconds):
        raise ValueError("all rows have the same time; the first column must be the time, with its seconds")
    return readings


def _stamps(cells: list[str]) -> list[Times]:
    stamps = []
    for cell in cells:
        if not (stamp := _STAMP.fullmatch(f"{cell} 0:00" if is_date(cell) else cell)):
            raise ValueError(f"the time {cell!r:.40} is not written like the others")
        stamps.append(stamp)
    if len({bool(stamp["date"]) for stamp in stamps}) > 1:
        raise ValueError("some times have a date and some have none")
    first, second, third, hours, minutes = (
        np.array([float(stamp[part] or 0) for stamp in stamps])
        for part in ("first", "second", "third", "hours", "minutes")
    )
    fractions = np.array([float(f"0.{stamp['fraction'] or 0}") for stamp in stamps])
    step_s = 10.0 ** -max(len((stamp["fraction"] or "").rstrip("0")) for stamp in stamps)
    halves = np.array([(stamp["half"] or " ")[0].lower() for stamp in stamps])
    zones_s = np.array([-1 if stamp["sign"] == "-" else 1 for stamp in stamps]) * (hours * 3600 + minutes * 60)
    hour = np.where(halves == " ", first, first % 12) + 12 * (halves == "p")
    seconds = hour * 3600 + second * 60 + third + fractions
    has_seconds = any(stamp["third"] for stamp in stamps)
    if stamps[0]["date"]:
        seconds = min((days_s + seconds - zones_s for days_s in _days([stamp["date"] for stamp in stamps])), key=np.ptp)
        if not has_seconds and len(seconds) > 3 * len(set(seconds)) > 3:
            raise ValueError(f"many rows share a time, such as {cells[0]!r}; save the times with their seconds")
        return [Times(seconds, step_s if has_seconds else 60, "dates")]
    by_day = Times(np.unwrap(seconds, period=_DAY_S), step_s if has_seconds else 60, "times of day")
    by_hour = Times(np.unwrap(first * 60 + second + fractions, period=3600), step_s, "minutes and seconds")
    return [by_day] if has_seconds else [by_hour] if fractions.any() else [by_hour, by_day]


def _days(dates: list[str]) -> list[Numbers]:
    """In seconds, by each format that reads them all. Day and month swapped would spread the rows over months."""
    words, ways = {date: " ".join(re.findall(r"\w+", date)) for date in set(dates)}, []
    for pattern in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            days = {date: datetime.strptime(text, pattern).toordinal() - 719_163 for date, text in words.items()}
            ways.append(np.array([days[date] for date in dates], np.float64) * _DAY_S)
    if not ways:
        raise ValueError(f"the dates, such as {dates[0]!r}, are in no known format; write them as 2025-12-31")
    return ways
