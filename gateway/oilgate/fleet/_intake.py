"""Messages into the store, a batch in one transaction."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import to_json

from oilgate.config._services import TOPIC_LEVEL
from oilgate.fleet._paho import MOST_PAYLOAD_BYTES, Received
from oilgate.fleet._payloads import EVENT, MEASUREMENT, STATUS, TALLY, Described, Head, Status
from oilgate.models._registry import MODELS
from oilgate.store._database import Database
from oilgate.store._entries import Column, info_from_id, shipped_model
from oilgate.store._schema import ADDED_MARK, BOUND, FURTHEST_S, INSERT_ENTRY, Connection, in_chunks, write_marks
from oilgate.store.derived._dating import date_of_reading
from oilgate.store.derived._gaps import Sent, follow_streams
from oilgate.store.derived._points import Point, PointKey, add_points, load_points, save_points

MOST_POINTS = MOST_SENSORS = 200_000
CLOCK_SLACK_S = 300.0
_TOPIC = re.compile(rf"({TOPIC_LEVEL})/(?:(status|sent)|([^/\0]{{1,500}})/(reading|record|event))")
_NOT_OF_THE_EVENT = {"format", "gateway", "sensor", *Head.__annotations__}


class _Entry(NamedTuple):
    point: PointKey
    sensor: str
    row: tuple[Any, ...]
    """From the name to the ID."""
    measured_at: float
    doubts: int


class Intake:
    """It belongs to the store's thread."""

    def __init__(self) -> None:
        self._sensors: dict[str, int] = {}
        self._generation = -1

    def store(self, database: Database, batch: "Batch") -> int:
        """When it returns, all that is of use is committed. Gives the number of entries that were new."""
        stored = 0
        with database.transaction() as connection:
            if self._generation != database.generation:
                self._sensors, self._generation = {}, database.generation
            keys = [entry.point for entry in batch.entries]
            for machine, status, _ in batch.statuses:
                keys += [(machine, ""), *((machine, sensor["name"]) for sensor in status.get("sensors", ()))]
            self._add_points(database, keys)
            self._add_sensors(connection, (entry.sensor for entry in batch.entries))
            points, sensors = database.points, self._sensors
            rows = [
                (sensors[entry.sensor], *entry.row, points[entry.point], entry.measured_at, entry.doubts)
                for entry in sorted(batch.entries, key=lambda entry: points.get(entry.point, 0))  # as the indexes are
                if entry.point in points and entry.sensor in sensors
            ]
            batch.skipped += ["the store has its most points or sensors"] * (len(batch.entries) - len(rows))
            if rows:
                stored = connection.executemany(f"{INSERT_ENTRY} ON CONFLICT DO NOTHING", rows).rowcount
                write_marks(connection, {ADDED_MARK: database.mark(ADDED_MARK) + stored})
                database.count_day(batch.now)  # by our clock, so that no gateway's makes the others' entries old
            if len(points) < MOST_POINTS:
                follow_streams(connection, batch.sent)
            for statuses in in_chunks(batch.statuses):
                self._take_statuses(database, statuses)
        return stored

    def _add_points(self, database: Database, keys: Iterable[PointKey]) -> None:
        if new := [key for key in dict.fromkeys(keys) if key not in database.points]:
            may_add = _count(database.connection, "points") < MOST_POINTS
            database.points |= add_points(database.connection, new, may_add=may_add)

    def _add_sensors(self, connection: Connection, ids: Iterable[str]) -> None:
        new = [each for each in dict.fromkeys(ids) if each not in self._sensors]
        if new and _count(connection, "sensors") < MOST_SENSORS:
            connection.executemany(
                "INSERT INTO sensors (id, model, vendor, product, serial_number, columns) VALUES (?, ?, ?, ?, ?, ?) "
                "ON CONFLICT DO NOTHING",
                [(i.id, i.model, i.vendor, i.product, i.serial_number, "{}") for i in map(info_from_id, new)],
            )
        for some in in_chunks(new):
            query = f"SELECT id, number FROM sensors WHERE id IN ({','.join('?' * len(some))})"
            self._sensors.update(connection.execute(query, some))

    def _take_statuses(self, database: Database, statuses: Sequence[tuple[str, Status, float | None]]) -> None:
        numbers = database.points
        keys = {
            (m, name) for m, status, _ in statuses for name in ("", *(s["name"] for s in status.get("sensors", ())))
        }
        points = load_points(database.connection, (numbers[key] for key in keys if key in numbers))
        by_key = {(point.machine, point.name): point for point in points.values()}
        for machine, status, at in statuses:
            if gateway := by_key.get((machine, "")):
                problem = None if status["online"] else f"its gateway is offline: {status.get('reason', 'unknown')}"
                gateway.set_state("alive" if status["online"] else "lost", at, problem)
            for described in status.get("sensors", ()):
                if described["name"] and (point := by_key.get((machine, described["name"]))):
                    _take_described(point, described, at)
                    self._describe_sensor(database, point, described)
        save_points(database.connection, points)

    def _describe_sensor(self, database: Database, point: Point, described: Described) -> None:
        """Only the status tells the firmware, and the units and descriptions of a model that is not shipped."""
        sensor = described.get("sensor")
        told = [sensor, described.get("firmware"), len(described.get("units") or ())]
        if sensor:
            point.memo["descriptions"] = described.get("descriptions", {})
        if sensor and point.memo.get("described") != told:
            self._add_sensors(database.connection, [sensor])
            info = info_from_id(sensor)
            units = {} if info.model in MODELS else described.get("units") or {}
            if sensor in self._sensors:
                columns = {name: Column(unit) for name, unit in units.items()}
                database.describe(replace(info, firmware=described.get("firmware"), columns=columns))
            point.memo["described"] = told


def _count(connection: Connection, table: str) -> int:
    return int(connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0])


def _take_described(point: Point, described: Described, at: float | None) -> None:
    """A shortened one says nothing of the target, the limits and the alerts."""
    if described["state"] == "alive":
        kept = {} if "sensor" in described else {key: getattr(point, key) for key in ("target", "limits", "alerts")}
        point.set_status({**kept, **described}, at)
    elif point.state == "alive":
        point.set_state("lost", at, "its gateway does not hear it")


class Batch:
    def __init__(self, prefix: str, messages: Iterable[Received], now: float) -> None:
        self._machine_at = len(prefix) + 1
        self.now = now
        self.skipped: list[str] = []
        """Why, for each."""
        self.entries: list[_Entry] = []
        self.statuses: list[tuple[str, Status, float | None]] = []
        self.sent: list[Sent] = []
        for message in messages:
            self._add(message)

    def _add(self, message: Received) -> None:
        try:
            if not (match := _TOPIC.fullmatch(message.topic, self._machine_at)):
                raise ValueError("no gateway publishes on that topic")
            if len(message.payload) > MOST_PAYLOAD_BYTES:
                raise ValueError(f"it has more than {MOST_PAYLOAD_BYTES:,} bytes")
            machine, about_machine, sensor, kind = match.groups()
            if about_machine == "status":  # a retained one may be of any age
                self.statuses.append(
                    (machine, STATUS.validate_json(message.payload), None if message.is_retained else self.now)
                )
            elif about_machine:
                tally = TALLY.validate_json(message.payload)
                self.sent.append(Sent(machine, tally["stream"], tally["first"], tally["last"], self.now, False))
            else:
                self._add_entry(machine, sensor, kind, message.payload)
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            key = ".".join(map(str, first["loc"]))[:80]
            self.skipped.append(f"{message.topic[:200]}: {key or 'its payload'}: {first['msg']}")
        except (ValueError, OverflowError) as error:
            self.skipped.append(f"{message.topic[:200]}: {error}")

    def _add_entry(self, machine: str, sensor: str, kind: str, payload: bytes) -> None:
        head: Head
        data: dict[str, Any]
        raw, (words, in_cycles) = None, _traits(sensor.partition("@")[0].rstrip("0123456789"))
        if kind == "event":
            head = event = EVENT.validate_json(payload)
            data = {key: value for key, value in event.items() if key not in _NOT_OF_THE_EVENT}
        else:
            head = measurement = MEASUREMENT.validate_json(payload)
            data = measurement["values"]
            for name in words:
                if isinstance(text := data.get(name), str) and len(text) <= len("0x") + 16:
                    with contextlib.suppress(ValueError):
                        data[name] = int(text, 16)
            if kind == "record" and (text := measurement.get("raw")) is not None:
                raw = bytes.fromhex(text)
        received_at = head["received"].timestamp()
        if "measured" in head:
            measured_at, is_bound = head["measured"].timestamp(), head.get("measured_is") != "exact"
        elif kind == "reading" and in_cycles:
            measured_at, is_bound = date_of_reading(data, received_at, False)
        else:
            measured_at, is_bound = received_at, kind == "record"
        if not (abs(received_at) < FURTHEST_S and abs(measured_at) < FURTHEST_S):
            raise ValueError("its date is out of range")
        if measured_at > self.now + CLOCK_SLACK_S:  # it would pass for recent until that date
            measured_at, is_bound = self.now, True
        name, text = head["name"], to_json(data, inf_nan_mode="null").decode()
        row = (name, kind, text, head.get("hours"), raw, received_at, head["id"])
        self.entries.append(_Entry((machine, name), sensor, row, measured_at, BOUND * is_bound))
        if "stream" in head and "number" in head:
            self.sent.append(Sent(machine, head["stream"], head["number"], head["number"], received_at, True))


@lru_cache(maxsize=256)
def _traits(start_of_id: str) -> tuple[tuple[str, ...], bool]:
    """Of a shipped model: its status words, which travel as text, and whether it measures in cycles."""
    if (model := shipped_model(start_of_id.removesuffix("-"))) is None:
        return (), False
    return tuple(name for name, quantity in model.quantities.items() if quantity.hex_digits), bool(model.measured)
