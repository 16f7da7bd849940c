"""Dates for a sensor without a clock, from its operating hours and what was seen of its running.

While a sensor runs, its zero, the date less its operating time, stays the same. Each stop moves that on. So a later
sighting gives the latest date that a record can have, an earlier one the earliest, and where both agree, it is known.
"""

from collections.abc import Iterable

from oilgate.sensor._values import Values

HOUR_S = 3600
EXACT_WITHIN_S = 90.0
"""A record is seen up to a minute after it was saved."""
_DRIFT = 50e-6  # of a quartz; an assumption
_SAME_RUN_S = 30.0
SAME_TIME_H = 0.0006  # LubCos prints its hours with three decimals
_MOST_RUNS = 8
_ONE_FETCH_S = 600.0

Run = list[float]
"""Its zero, and the first and the last operating hours at which the sensor was seen."""


def date_of_reading(values: Values, received_at: float, is_first: bool) -> tuple[float, bool]:
    """Of a sensor that measures in cycles, and whether it is a bound: the first result that it shows may be old."""
    now_h, then_h = values.get("Uptime"), values.get("Time")
    if isinstance(now_h, int | float) and isinstance(then_h, int | float) and 0 <= now_h - then_h < 1e6:
        return received_at - (now_h - then_h) * HOUR_S, False
    return received_at, is_first


def latest_date(hours: float | None, seen_at: float, seen_h: float | None) -> float | None:
    """By one sighting. None if that tells nothing, as after the hours were reset."""
    return None if hours is None or seen_h is None or not 0 <= hours <= seen_h else seen_at - (seen_h - hours) * HOUR_S


def was_reset(earlier_h: float | None, later_h: float | None) -> bool:
    return earlier_h is not None and later_h is not None and later_h < earlier_h - SAME_TIME_H


def precedes_reset(hours: float, at: float, fetched_at: float, later: Iterable[tuple[float, float | None]]) -> bool:
    """Whether a record's hours are of an earlier count, and only happen to match a time that was watched.

    The `later` records of the same fetch tell, each with its arrival: their hours fall, or run on into the future.
    """
    for received_at, later_h in later:
        if abs(received_at - fetched_at) > _ONE_FETCH_S:
            break
        if was_reset(hours, later_h) or at + ((later_h or 0) - hours) * HOUR_S > received_at + _ONE_FETCH_S:
            return True
    return False


def note_sighting(runs: list[Run], at: float, hours: float) -> None:
    zero = at - hours * HOUR_S
    if runs and abs(zero - runs[-1][0]) <= _SAME_RUN_S:
        runs[-1][2] = hours
    else:
        runs[:] = [*runs[1 - _MOST_RUNS :], [zero, hours, hours]]


def date_of_record(runs: list[Run], hours: float, latest: float) -> tuple[float, bool]:
    """And whether it is a bound. `latest` is the bound that is known already."""
    before = next((run for run in reversed(runs) if run[1] <= hours + SAME_TIME_H), None)
    after = next((run for run in runs if run[2] >= hours - SAME_TIME_H), None)
    if after is not None:
        latest = min(latest, after[0] + hours * HOUR_S)
    if before is None:
        return latest, True
    slack_s = EXACT_WITHIN_S + _DRIFT * max(hours - before[2], 0) * HOUR_S
    return latest, abs(latest - (before[0] + hours * HOUR_S)) > slack_s
