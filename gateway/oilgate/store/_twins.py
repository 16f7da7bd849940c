"""Telling that two entries are one measurement, though one came as text and the other as bytes, or live."""

from collections.abc import Iterator

from oilgate.store._entries import CALIBRATION, Column, Entry, Kind
from oilgate.store._schema import ENTRY_COLUMNS, Connection, entry_from
from oilgate.store.derived._dating import SAME_TIME_H

_NOT_MEASURED = ("Time", "Uptime", "PCBT", CALIBRATION)
_MOST_CANDIDATES = 64


def entries_near(connection: Connection, sensor: int, kind: Kind, entry: Entry) -> Iterator[Entry]:
    """Those of the same operating time. There may be several, since the hours can be reset."""
    if entry.hours is None or entry.hours_may_rest:
        return iter(())
    rows = connection.execute(
        f"SELECT {ENTRY_COLUMNS} FROM entries INDEXED BY entries_by_hours "
        "WHERE sensor = ? AND kind = ? AND hours BETWEEN ? AND ? LIMIT ?",
        (sensor, kind, entry.hours - SAME_TIME_H, entry.hours + SAME_TIME_H, _MOST_CANDIDATES),
    ).fetchall()
    return (entry_from(row, {sensor: entry.sensor}) for row in rows)


def agree(one: Entry, other: Entry, *, status_too: bool) -> bool:
    """In every measured value that both have, as far as the text protocol's decimals can tell."""
    for name in one.data.keys() & other.data.keys() - set(_NOT_MEASURED):
        first, second = one.data[name], other.data[name]
        column = one.sensor.columns.get(name, Column())
        if first == second or first is None or second is None or (column.hex_digits and not status_too):
            continue
        if isinstance(first, str) or isinstance(second, str) or abs(first - second) > 0.51 * 10**-column.decimals:
            return False
    return True


def is_twin(one: Entry, other: Entry) -> bool:
    """A reading and its record."""
    if one.kind == other.kind or one.hours is None or other.hours is None or one.sensor.id != other.sensor.id:
        return False
    return abs(one.hours - other.hours) <= SAME_TIME_H and agree(one, other, status_too=False)


def _on_one_machine(one: Entry, other: Entry) -> bool:
    return one.machine == other.machine or not (one.machine and other.machine)  # as while a store is migrated


def twin_of(connection: Connection, sensor: int, kind: Kind, entry: Entry) -> Entry | None:
    near = entries_near(connection, sensor, kind, entry)
    return next(
        (other for other in near if _on_one_machine(entry, other) and agree(entry, other, status_too=False)), None
    )
