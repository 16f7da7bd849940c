"""The measuring points, live or stored, as `/api/fleet` and `/api/point` tell them. The keys are a promise."""

import socket
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fieldcan._support.text import without_controls
from oilgate._support.quiet import grouped
from oilgate.faces.web._overview import measurement_age_s
from oilgate.reports._condition import LONGEST_RECENT_S, Condition
from oilgate.reports._course import gap_text
from oilgate.reports._readings import code_text
from oilgate.sensor._sensor import Reading, Sensor, SensorEvent
from oilgate.sensor._values import current_values, is_set
from oilgate.store._entries import SensorInfo, described_alert, info_of
from oilgate.store._reader import StoreReader
from oilgate.store._sampler import duties_of
from oilgate.store.derived._points import Point

_IDENTITY = ("model", "vendor", "product", "serial_number", "firmware")


class Stored:
    """What a store says of all its points at one moment."""

    def __init__(self, store: StoreReader | None = None, problem: str | None = None) -> None:
        self.problem = problem
        self.points = {(point.machine, point.name): point for point in store.points()} if store else {}
        self.sensors: Mapping[str, SensorInfo] = store.sensors() if store else {}
        self.missing = Counter[str]()
        for gap in store.gaps() if store else ():
            self.missing[gap.machine] += gap.count

    def condition(self, point: Point, now: float, *, is_gateway: bool) -> Condition:
        if is_gateway and point.state == "alive":
            point = replace(point, state="lost", state_since=point.last_seen, problem="the gateway has no such route")
        return Condition(point, self.sensors.get(point.sensor or ""), now)


class Route:
    """A sensor of this gateway. It remembers what a lost one no longer tells, since there may be no store."""

    def __init__(self, sensor: Sensor, machine: str | None) -> None:
        self.sensor, self.place = sensor, (machine or socket.gethostname(), sensor.name)
        self._valid: Reading | None = None
        self._first_seen = Reading({}), True  # of the last valid result, and whether that may be older
        self._identity: object = None
        self._lost_at: float | None = None
        self._light = sensor.light
        self.follow(SensorEvent("alive", sensor))

    def follow(self, event: SensorEvent) -> None:
        sensor = self.sensor
        if event.kind == "lost":
            self._lost_at = time.time()
        if sensor.state != "alive":
            return
        model, reading = sensor.model, sensor.latest()
        if event.kind != "reading":
            self._light = sensor.light
            if self._identity != sensor.identity:
                self._identity, self._valid = sensor.identity, None
        if not model.counter or sensor.invalid is None:
            count = reading.values.get(model.counter)
            if count is None or self._valid is None or self._valid.values.get(model.counter) != count:
                self._first_seen = reading, count is not None and (self._valid is None or event.kind == "alive")
            self._valid = reading

    def condition(self, stored: Stored, now: float) -> Condition:
        sensor, point = self.sensor, stored.points.get(self.place) or Point(*self.place)
        point = replace(point, problem=sensor.problem, **duties_of(sensor))
        if sensor.state == "never seen":
            since = point.state_since if point.state == "lost" else point.last_seen
            return Condition(
                replace(point, state="lost", state_since=since), stored.sensors.get(point.sensor or ""), now
            )
        self.follow(SensorEvent("alert", sensor))  # steady values raise no event
        info, model = info_of(sensor), sensor.model
        if reading := self._valid:
            values = current_values(model, reading.values)
            dated_s = measurement_age_s(model, values, reading.age_s)
            age_s, is_bound = (self._first_seen[0].age_s, self._first_seen[1]) if dated_s is None else (dated_s, False)
            point = replace(point, values=values, measured_at=now - age_s, is_bound=is_bound)
        if sensor.state == "alive":
            point = replace(
                point,
                last_seen=now - sensor.latest().age_s,
                light=sensor.light,
                light_since=point.light_since if point.light == sensor.light else None,
                active=[bit.name for bit in model.active_status(sensor.valid_values())],
                alerts=[described_alert(alert) for alert in sensor.alerts],
                invalid=sensor.invalid,
                calibration_h=sensor.hours_to_calibration,
                interval_s=LONGEST_RECENT_S if is_set(model, sensor.latest().values, "mode_timed") else None,
            )
        else:
            point = replace(point, last_seen=self._lost_at, state_since=self._lost_at, light=point.light or self._light)
        return Condition(replace(point, sensor=info.id, state=sensor.state), info, now, model)


def fleet(conditions: Sequence[Condition], stored: Stored, search: str, light: str, rows: slice) -> dict[str, Any]:
    def is_found(each: Condition) -> bool:
        text = f"{each.point.machine} {each.point.name} {each.point.sensor} {each.sensor and each.sensor.product}"
        return all(word in text.casefold() for word in words)

    words = search.casefold().split()
    found = list(filter(is_found, conditions)) if words else conditions
    shown = sorted((each for each in found if light in ("", each.light or "none")), key=lambda each: each.rank)
    return {
        "problem": stored.problem,
        "counts": {"red": 0, "yellow": 0, "none": 0, "green": 0} | Counter(each.light or "none" for each in found),
        "total": len(shown),
        "points": [_row(each, stored) for each in shown[rows]],
    }


def _row(condition: Condition, stored: Stored) -> dict[str, Any]:
    point, over = condition.point, condition.over
    missing = stored.missing.get(point.machine, 0)
    reasons = condition.reasons() + [gap_text(missing)] * bool(missing)
    return {
        "machine": without_controls(point.machine),
        "name": without_controls(point.name),
        "light": condition.light,
        "cleanliness": code_text(point.values),
        "target": point.target,
        "on_target": over <= 0 if over is not None and condition.is_recent else None,
        "water_percent": condition.oil_value("RH", "%"),
        "trend": condition.trend,
        "oil_life_h": condition.oil_value("RUL", "h"),
        "calibration": condition.calibration,
        "calibration_h": point.calibration_h,
        "last_seen": _utc(point.last_seen),
        "age_s": point.last_seen and round(condition.now - point.last_seen),
        "measured": _utc(point.measured_at),
        "measured_is_bound": point.is_bound,
        "measurement_age_s": point.measured_at and round(condition.now - point.measured_at),
        "is_recent": condition.is_recent,
        "label": condition.label,
        "since": _utc(condition.since),
        "last_light": point.light,
        "reasons": list(map(without_controls, reasons)),
        "missing_entries": missing,
        "sensor": point.sensor,
    }


def _utc(seconds: float | None) -> str | None:
    return None if seconds is None else time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def details(condition: Condition, stored: Stored, route: Route | None, *, has_store: bool) -> dict[str, Any]:
    """For the page's card."""
    missing = route.sensor.missing if route and route.sensor.state == "alive" else {}
    status = condition.status() if condition.is_online else []
    return _row(condition, stored) | {
        **{key: getattr(condition.sensor, key, None) for key in _IDENTITY},
        "problem": condition.problem,
        "headline": [dict(zip(("label", "text", "severity"), each, strict=True)) for each in condition.headline()],
        "status": [each._asdict() for each in status if each.description != condition.problem],
        "missing": grouped({name: why for name, why in missing.items() if why != condition.problem}),
        "readings": [
            {"name": name, "label": condition.label_of(name), "text": condition.text_of(name)}
            | {"severity": condition.severity_of(name)}
            for name in condition.point.values
        ],
        "series": [{"label": label, "names": names} for label, names in condition.series().items() if has_store],
    }
