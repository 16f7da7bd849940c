"""Asking a store about measuring points and dates."""

import contextlib
import heapq
import itertools
import math
import os
import sqlite3
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Literal, NamedTuple

from fieldcan._support.text import check_choice
from oilgate._errors import ConfigError
from oilgate.sensor._values import number_of
from oilgate.store._database import Database, is_url
from oilgate.store._entries import Entry, Kind, SensorInfo, voided_in
from oilgate.store._schema import (
    BOUND,
    DAY_S,
    DIGESTED_MARK,
    ELSEWHERE,
    ENTRY_COLUMNS,
    FURTHEST_S,
    STORE_FORMAT,
    Connection,
    Damaged,
    StoreError,
    check_soundness,
    data_from,
    entry_from,
    format_of,
    read_mark,
    read_sensors,
    reading,
    side_file,
)
from oilgate.store._twins import is_twin
from oilgate.store.backends._salvage import back_up
from oilgate.store.derived._dating import HOUR_S
from oilgate.store.derived._gaps import Gap, read_gaps
from oilgate.store.derived._points import Point, find_point, load_points, point_from
from oilgate.store.derived._summaries import Ranges, summaries_of

EventName = Literal["alive", "status", "lost", "rebooted", "swap", "write", "action", "note"]
MOST_EVENTS = 5000
_SUMMARISED_FROM_S = 4 * DAY_S
_PAGE_ROWS = 1000
_date = attrgetter("date")
_OF_POINT = f"FROM entries WHERE point = ? AND kind = ? AND doubts < {ELSEWHERE} AND measured_at >= ? AND measured_at"


class Bucket(NamedTuple):
    """The lowest and the highest value of a stretch of time that begins `at`, in seconds since 1970."""

    at: float
    low: float
    high: float
    is_bound: bool
    """Whether any of them may have been measured earlier."""


class Stay(NamedTuple):
    """A sensor's time at a point, in seconds since 1970."""

    sensor: SensorInfo
    first_at: float
    last_at: float


class StoreReader:
    """A gateway's or a collector's store, from `open_store`. A point is a machine and a route's name.

    Dates are seconds since 1970. A period holds `since` and not `until`, and is open where one is None. Methods raise
    `ConfigError` for a point that the store does not have, and `StoreError` if it cannot be read.
    """

    def __init__(self, connection: Connection, notices: Sequence[str] = ()) -> None:
        self.connection = connection
        self.notices = list(notices)
        """What the user should know, such as that entries were lost to damage."""

    def points(self, machine: str | None = None) -> list[Point]:
        """All, or those of one machine, by machine and name."""
        where, parameters = ("", ()) if machine is None else ("WHERE machine = ?", (machine,))
        rows = self.connection.execute(f"SELECT machine, name, state FROM points {where}", parameters).fetchall()
        points = [point_from(*row) for row in sorted(rows)]
        offline = {point.machine: point for point in points if not point.name and point.state == "lost"}
        for point in points:
            if (gateway := offline.get(point.machine)) and point.state == "alive":
                point.state, point.state_since, point.problem = "lost", gateway.state_since, gateway.problem
            if point.invalid and point.light == "green":
                point.light = None
        return [point for point in points if point.name]

    def sensors(self) -> dict[str, SensorInfo]:
        """By ID."""
        return {info.id: info for info in read_sensors(self.connection).values()}

    def stays(self, machine: str, name: str) -> list[Stay]:
        """The sensors that have sat at a point, the present one last."""
        point = self._number(machine, name)
        query = "SELECT sensor, first_at, last_at FROM stays WHERE point = ? AND first_at IS NOT NULL"
        rows, sensors = self.connection.execute(query, (point,)).fetchall(), self._sensors_at(point)
        last_seen = load_points(self.connection, [point])[point].last_seen
        rows.sort(key=lambda row: (row[2] is None, row[1]))
        return [Stay(sensors[sensor], first_at, last_at or last_seen or first_at) for sensor, first_at, last_at in rows]

    def gaps(self, machine: str | None = None) -> list[Gap]:
        """What machines sent and the collector never got."""
        return read_gaps(self.connection, machine)

    def events(
        self,
        machine: str,
        name: str,
        since: float | None = None,
        until: float | None = None,
        only: Sequence[EventName] = (),
    ) -> list[Entry]:
        """The newest 5,000 by date, with the whole machine's notes. `only` names the events to give, such as `note`."""
        for event in only:
            check_choice(event, EventName, "event")
        since, until = _period(since, until)
        # The stays know of each swap, also where the gateway's release left no event.
        stays = self.stays(machine, name)
        swaps = [
            Entry(new.sensor, name, "event", {"event": "swap", "previous": old.sensor.id}, None, None, new.first_at,
                  machine=machine, measured_at=new.first_at)
            for old, new in itertools.pairwise(stays)
            if since <= new.first_at < until
        ]  # fmt: skip
        points = {self._number(machine, name), find_point(self.connection, machine, "")}
        stored = (self._entries(point, "event", since, until) for point in points if point)
        others = (entry for entry in heapq.merge(*stored, key=_date) if entry.data.get("event") != "swap")
        merged = heapq.merge(sorted(swaps, key=_date), others, key=_date)
        return list(deque((e for e in merged if not only or e.data.get("event") in only), maxlen=MOST_EVENTS))

    def measurements(
        self, machine: str, name: str, since: float | None = None, until: float | None = None
    ) -> Iterator[Entry]:
        """By date, across sensors, and a measurement that came as a reading and as a record once.

        One that is `invalid` is as the sensor gave it. The others have None for each value that is void.
        """
        point, recent = self._number(machine, name), deque[Entry](maxlen=4)
        kinds: tuple[Kind, ...] = ("reading", "record")
        for entry in heapq.merge(*(self._entries(point, kind, *_period(since, until)) for kind in kinds), key=_date):
            if entry.data and not any(is_twin(entry, other) for other in recent):
                recent.append(entry)
                void = voided_in(entry.sensor.model, entry.data)
                yield replace(entry, data=void.blanked(entry.data)) if void.names and not void.result else entry

    def trend(
        self,
        machine: str,
        name: str,
        readings: Sequence[str],
        since: float | None = None,
        until: float | None = None,
        buckets: int = 400,
    ) -> dict[str, list[Bucket]]:
        """Each reading's valid values by date, across sensors, thinned to about so many `buckets` with all peaks.

        A class counts as its number, with -1 for 00 and -2 for 000. Buckets without a value are left out. Over more
        than four days, none is shorter than an hour.
        """
        point = self._number(machine, name)
        since, until = _period(since, until)
        ends = [
            row[0]
            for kind in ("reading", "record")
            for order in ("ASC", "DESC")
            for row in self.connection.execute(
                f"SELECT measured_at {_OF_POINT} < ? ORDER BY measured_at {order} LIMIT 1", (point, kind, since, until)
            )
        ]
        first, last = min(ends, default=0), max(ends, default=0)
        if last - first > _SUMMARISED_FROM_S:
            start, end = math.ceil(first / HOUR_S) * HOUR_S, last // HOUR_S * HOUR_S
            parts = [self._ranges(point, readings, since, start), self._ranges(point, readings, end, until)]
            parts.append(summaries_of(self.connection, point, start, end))
        else:
            parts = [self._ranges(point, readings, since, until)]
        width_s = (last - first) / buckets or 1
        found: dict[str, dict[int, Bucket]] = {key: {} for key in readings}
        for at, is_bound, ranges in (each for part in parts for each in part):
            index = int((at - first) / width_s)
            for key in ranges.keys() & found.keys():
                low, high = ranges[key]
                old = found[key].get(index) or Bucket(at, low, high, is_bound)
                widened = min(old.at, at), min(old.low, low), max(old.high, high), old.is_bound or is_bound
                found[key][index] = Bucket(*widened)
        return {key: sorted(by_index.values()) for key, by_index in found.items()}

    def _ranges(
        self, point: int, readings: Sequence[str], since: float, until: float
    ) -> Iterator[tuple[float, bool, Ranges]]:
        sensors = self._sensors_at(point)
        for kind in ("reading", "record"):
            query = f"SELECT measured_at, doubts, sensor, data {_OF_POINT} < ?"
            for at, doubts, sensor, text in self.connection.execute(query, (point, kind, since, until)):
                data = data_from(kind, at, None, text)
                void = voided_in(sensors[sensor].model if sensor in sensors else "", data)
                numbers = ((name, number_of(data.get(name))) for name in readings if name not in void.names)
                if not void.result:
                    yield at, bool(doubts & BOUND), {name: [n, n] for name, n in numbers if n is not None}

    def _entries(self, point: int, kind: Kind, since: float, until: float) -> Iterator[Entry]:
        """In pages, so that a slow reader holds no lock and little memory."""
        sensors, after = self._sensors_at(point), 0
        query = (
            f"SELECT {ENTRY_COLUMNS} {_OF_POINT} < ? AND (measured_at > ? OR number > ?) "
            f"ORDER BY measured_at, number LIMIT {_PAGE_ROWS}"
        )
        while rows := self.connection.execute(query, (point, kind, since, until, since, after)).fetchall():
            if unknown := {row[0] for row in rows} - sensors.keys():
                sensors |= read_sensors(self.connection, unknown)
            entries = [entry_from(row, sensors) for row in rows]
            yield from entries
            since, after = entries[-1].date, entries[-1].row

    def _sensors_at(self, point: int) -> dict[int, SensorInfo]:
        numbers = self.connection.execute("SELECT sensor FROM stays WHERE point = ?", (point,)).fetchall()
        return read_sensors(self.connection, [number for (number,) in numbers])

    def _number(self, machine: str, name: str) -> int:
        if (number := find_point(self.connection, machine, name)) is None:
            raise ConfigError(f"the store has no point {name!r} on the machine {machine!r}")
        return number


def _period(since: float | None, until: float | None) -> tuple[float, float]:
    return -FURTHEST_S if since is None else float(since), FURTHEST_S if until is None else float(until)


@contextlib.contextmanager
def open_in_use(location: str | Path) -> Iterator[StoreReader]:
    """A store that this program keeps, and so has checked and migrated."""
    if is_url(location):
        from oilgate.store.backends import _postgres

        with _postgres.reading(str(location)) as server:
            yield StoreReader(server)
    else:
        with reading(Path(location)) as connection:
            if format_of(connection) < STORE_FORMAT:
                raise StoreError(f"{location}: cannot be read here until it can be written, and so migrated")
            yield StoreReader(connection)


@contextlib.contextmanager
def open_store(location: str | os.PathLike[str]) -> Iterator[StoreReader]:
    """A gateway's or a collector's file, or `postgresql://...`, for reading within `with`. It may be in use.

    All of a file is checked first, and it is never changed. One that is damaged or of an earlier format is read through
    a copy in the folder for temporary files. Raises `ConfigError` if it is no store or has a newer format, and
    `StoreError` if it cannot be read.
    """
    with contextlib.ExitStack() as stack:
        notices = []
        if not is_url(path := os.fspath(location)):
            notices = notices_on(Path(path))
            if not _is_fit(Path(path)):
                copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="oilgate-")), "copy.db")
                if (salvaged := back_up(Path(path), copy)) is not None:
                    notices.append(f"{path} is damaged: {salvaged}")
                try:
                    with contextlib.closing(Database(copy, guest=True)) as database:
                        database.catch_up()
                except sqlite3.Error as error:
                    raise StoreError(f"{path}: cannot migrate a copy of it in {copy.parent.parent}: {error}") from error
                path = str(copy)
        reader = stack.enter_context(open_in_use(path))
        if gaps := reader.gaps():
            machines = sorted({gap.machine for gap in gaps})
            names = ", ".join(machines[:5]) + f" and {len(machines) - 5:,} more" * (len(machines) > 5)
            notices.append(f"there are gaps: {sum(gap.count for gap in gaps):,} entries of {names} never arrived")
        reader.notices = notices
        yield reader


def notices_on(path: Path) -> list[str]:
    older = side_file(path, "older")
    return [f"the entries from before {path} was damaged are not included; read {older}"] if older.exists() else []


def _is_fit(path: Path) -> bool:
    """Sound, and migrated to the end."""
    with contextlib.suppress(Damaged), reading(path) as connection:
        if format_of(connection) == STORE_FORMAT:
            check_soundness(connection)
            query = "SELECT 1 FROM entries WHERE number > ? AND +point IS NULL"
            return not connection.execute(query, (read_mark(connection, DIGESTED_MARK),)).fetchone()
    return False
