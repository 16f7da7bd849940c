"""Reading a store as a table. Rows come in pages, so a slow reader holds no lock and little memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

from fieldcan._support.text import check_choice
from oilgate._errors import ConfigError
from oilgate.store._entries import Column, Entry, Kind, SensorInfo, voided_in
from oilgate.store._schema import (
    DIGESTED_MARK,
    ENTRY_COLUMNS,
    MACHINE_MARK,
    Connection,
    StoreError,
    among,
    data_from,
    entry_from,
    last_entry,
    read_mark,
    read_sensors,
)
from oilgate.store._twins import twin_of
from oilgate.store.derived._dating import HOUR_S
from oilgate.store.derived._digest import json_type_of

What = Literal["measurements", "records", "readings", "events"]
KINDS: dict[What, tuple[Kind, ...]] = {
    "measurements": ("record", "reading"),
    "records": ("record",),
    "readings": ("reading",),
    "events": ("event",),
}
_PAGE_ROWS = 500
_HASTY_ROWS = 4000
_LISTED = 30
_STILL_LISTING = "the store's older entries are still being listed; try again in a few minutes"


class Selection:
    """What the store holds at this moment, sensor by sensor and oldest first.

    `wanted` are sensors' IDs, serial numbers or routes' names; none means all. `machine` and `name` choose points, and
    `since` and `until` the dates of measuring.

    Until the entries of an older store are digested, finding its fields and routes takes a look at each. With
    `in_haste` a sample serves, and the iteration ends with a `StoreError` if that has missed a field or a sensor.
    """

    def __init__(
        self,
        connection: Connection,
        what: What,
        wanted: Sequence[str] = (),
        *,
        machine: str | None = None,
        name: str | None = None,
        since: float | None = None,
        until: float | None = None,
        in_haste: bool = False,
    ) -> None:
        check_choice(what, What, "kind of entries")
        self.what = what
        self._connection = connection
        self._digested = read_mark(connection, DIGESTED_MARK)
        self._last_row = last_entry(connection)
        self._period = -math.inf if since is None else since, math.inf if until is None else until
        self._points = {
            number: (m, n) for number, m, n in connection.execute("SELECT number, machine, name FROM points")
        }
        self._own_machine = self._points.get(read_mark(connection, MACHINE_MARK), ("", ""))[0]
        self._machine, self._name = machine, name
        self._guessed_names: set[str] | None = None
        self._all_sensors = read_sensors(connection)
        self._is_sampled = in_haste and self._last_row - self._digested > _HASTY_ROWS
        self._survey()
        self._routes = [text for text in wanted if not self._named(text)]
        self._whole = {number for text in wanted for number in self._named(text)}
        if self._is_sampled and not all(map(self._at_points, (*self._routes, name))):
            self._is_sampled = False
            self._survey()
        self._sensors = self._chosen(wanted)

    def _survey(self) -> None:
        """Finds each sensor's points, and the fields of the entries that are not digested yet."""
        stays = self._connection.execute("SELECT DISTINCT point, sensor FROM stays")
        self._places = {(*self._points[point], sensor) for point, sensor in stays if point in self._points}
        self._new_fields: dict[tuple[int, str], dict[tuple[str, str], None]] = {}
        query = "SELECT point, name, sensor, kind, data FROM entries WHERE number > ? AND number <= ?"
        if self._is_sampled:
            step = (self._last_row - self._digested) / _HASTY_ROWS
            query += f" AND number {among(self._digested + math.ceil(step * n + 1) for n in range(_HASTY_ROWS))}"
        for point, name, sensor, kind, text in self._connection.execute(query, (self._digested, self._last_row)):
            self._places.add((self._points.get(point, (self._own_machine,))[0], name, sensor))
            fields = ((key, json_type_of(value)) for key, value in data_from(kind, 0, None, text).items())
            self._new_fields.setdefault((sensor, kind), {}).update(dict.fromkeys(fields))

    def _named(self, text: str) -> list[int]:
        return [number for number, info in self._all_sensors.items() if text in (info.id, str(info.serial_number))]

    def _at_points(self, name: str | None) -> list[int]:
        """The sensors that have been on routes of that name, or on any, of the chosen machine."""
        found = {s for m, n, s in self._places if self._machine in (None, m) and name in (None, n)}
        return sorted(found & self._all_sensors.keys())

    def _chosen(self, wanted: Sequence[str]) -> dict[int, SensorInfo]:
        machines = {machine for machine, _ in self._points.values()}
        require(self._machine is None or self._machine in machines, "machine", self._machine, sorted(machines))
        names = {name for machine, name in self._points.values() if name and self._machine in (None, machine)}
        require(self._name in (None, *names) or bool(self._at_points(self._name)), "route", self._name, sorted(names))
        ids = [info.id for info in self._all_sensors.values()]
        for text in self._routes:
            require(bool(self._at_points(text)), "sensor", text, ids)
        numbers = [n for text in wanted for n in self._named(text) or self._at_points(text)] or list(self._all_sensors)
        if self._machine is not None or self._name is not None:
            numbers = list(filter(set(self._at_points(self._name)).__contains__, numbers))
        return {number: self._all_sensors[number] for number in numbers}

    def columns(self) -> dict[str, Column]:
        """`Time`, the models' readings, then what else the sensors have sent."""
        columns = {"Time": Column("h", 4)}
        units: dict[str, str] = {}
        for own in {id(info.columns): info.columns for info in self._sensors.values()}.values():
            for name, column in own.items():
                units[name] = column.unit if units.get(name, column.unit) == column.unit else ""
                known = columns.get(name, column)._replace(unit=units[name])  # none where sensors disagree
                columns[name] = _widened(known, column, column.json_type)
        fields = self._connection.execute("SELECT sensor, kind, name, type FROM fields").fetchall()
        fields += [(*key, *field) for key, new in self._new_fields.items() for field in new]
        for sensor, kind, name, json_type in fields:
            if sensor in self._sensors and kind in KINDS[self.what]:
                own_column = self._sensors[sensor].columns.get(name, Column())
                columns[name] = _widened(columns.get(name), own_column, json_type)
        self._guessed_names = set(columns) if self._is_sampled else None
        return columns

    def __iter__(self) -> Iterator[Entry]:
        for sensor in self._sensors:
            is_merged = self.what == "measurements"
            for entry in self._measurements(sensor) if is_merged else self._entries(sensor, KINDS[self.what][0]):
                if self._guessed_names is not None and not entry.data.keys() <= self._guessed_names:
                    raise StoreError(_STILL_LISTING)
                if self._is_wanted(sensor, entry):
                    yield entry if entry.machine else replace(entry, machine=self._own_machine)
        for name in (*self._routes, self._name) if self._is_sampled else ():
            query = f"SELECT 1 FROM entries WHERE number > ? AND name = ? AND NOT sensor {among(self._sensors)} LIMIT 1"
            if name is not None and self._connection.execute(query, (self._digested, name)).fetchone():
                raise StoreError(_STILL_LISTING)

    def _is_wanted(self, sensor: int, entry: Entry) -> bool:
        return (
            (not self._routes or sensor in self._whole or entry.name in self._routes)
            and self._machine in (None, entry.machine or self._own_machine)
            and self._name in (None, entry.name)
            and self._period[0] <= entry.date < self._period[1]
        )

    def _entries(self, sensor: int, kind: Kind) -> Iterator[Entry]:
        query = (
            f"SELECT {ENTRY_COLUMNS} FROM entries INDEXED BY entries_in_order "
            "WHERE sensor = ? AND kind = ? AND number > ? AND number <= ? "
            "AND coalesce(measured_at, received_at) BETWEEN ? AND ? ORDER BY number LIMIT ?"
        )
        # A reading and its record may differ a little in their dates.
        after, (since, until) = 0, self._period
        while rows := self._connection.execute(
            query, (sensor, kind, after, self._last_row, since - HOUR_S, until + HOUR_S, _PAGE_ROWS)
        ).fetchall():
            yield from (entry_from(row, self._sensors) for row in rows)
            after = rows[-1][-1]

    def _measurements(self, sensor: int) -> Iterator[Entry]:
        """The valid ones. One that came both live and as a record is one row, with the arrival time of the earlier."""

        def twin(kind: Kind, entry: Entry) -> Entry | None:
            found = twin_of(self._connection, sensor, kind, entry)
            return found if found is not None and found.row <= self._last_row else None

        def completed(record: Entry) -> Entry:
            if (reading := twin("reading", record)) is None:
                return record
            data = {**reading.data, **{name: value for name, value in record.data.items() if value is not None}}
            received_at = min(record, reading, key=lambda entry: entry.row).received_at
            return replace(reading, kind="record", data=data, raw=record.raw, received_at=received_at, row=record.row)

        records = map(completed, self._entries(sensor, "record"))
        for entry in _merged(records, self._entries(sensor, "reading"), lambda each: twin("record", each) is None):
            if not (void := voided_in(entry.sensor.model, entry.data)).result:
                yield replace(entry, data=void.blanked(entry.data)) if void.names else entry


def require(is_there: bool, what: str, wanted: str | None, known: Sequence[str]) -> None:
    if not is_there:
        names = ", ".join(known[:_LISTED]) + ", ..." * (len(known) > _LISTED)
        cause = f"name the {what}" if wanted is None else f"the store has no {what} {wanted!r}"
        raise ConfigError(f"{cause}; it has {names or 'none'}")


def _widened(column: Column | None, own: Column, json_type: str) -> Column:
    """Sensors may use one name for different things. The column must hold them all."""
    column = column or own
    if json_type == "text":
        return column._replace(is_class=True)
    if json_type == "real" or (json_type == "integer" and not own.hex_digits and column.hex_digits):
        return column._replace(decimals=column.decimals or 1, hex_digits=0)
    return column


def _merged(records: Iterator[Entry], readings: Iterator[Entry], is_wanted: Callable[[Entry], bool]) -> Iterator[Entry]:
    """Each is in order already. Sorting by hours would mix the times before and after a reset.

    Readings are sifted in their turn: a search for the first wanted one could take all of the store.
    """
    record, reading, last_h = next(records, None), next(readings, None), 0.0
    while record is not None and reading is not None:
        record_h, reading_h = record.hours or 0, reading.hours or 0
        # What is below the last hours is from after a reset, and waits for what is not.
        if record.row < reading.row or (record_h < last_h, record_h) <= (reading_h < last_h, reading_h):
            yield record
            record, last_h = next(records, None), record_h
        else:
            if is_wanted(reading):
                yield reading
                last_h = reading_h
            reading = next(readings, None)
    if record is not None:
        yield record
        yield from records
    if reading is not None:
        yield from filter(is_wanted, itertools.chain([reading], readings))
