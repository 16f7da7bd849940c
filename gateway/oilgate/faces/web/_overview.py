"""The gateway's present state, as `/api/sensors` and `/healthz` tell it. The keys are a promise."""

import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fieldcan import Link
from fieldcan._support.text import without_controls
from oilgate._support.quiet import grouped
from oilgate.config._limits import ISO_CODE
from oilgate.faces._site import Uplink
from oilgate.models._model import Light, Model
from oilgate.models._quantity import Quantity, Value
from oilgate.sensor._sensor import Sensor
from oilgate.sensor._values import current_values, kind_of
from oilgate.store._entries import described_alert, sensor_id, utc_text
from oilgate.store._store import Store

API_FORMAT = 1

Lights = Mapping[Sensor, Light | None]


@dataclass(frozen=True)
class Parts:
    sensors: Sequence[Sensor]
    links: Sequence[Link] = ()
    store: Store | None = None
    mqtt: Uplink | None = None
    machine: str | None = None


def overview(parts: Parts, lights: Lights) -> dict[str, Any]:
    return connections(parts) | {"sensors": plain([_described(s) | {"light": lights[s]} for s in parts.sensors])}


def connections(parts: Parts) -> dict[str, Any]:
    def health(part: Store | Uplink | None) -> dict[str, Any] | None:
        return None if part is None else {"ok": part.problem is None, "problem": part.problem}

    store = health(parts.store)
    if store and parts.store and parts.store.notice:
        store["notice"] = parts.store.notice
    described: dict[str, Any] = plain(
        {
            "format": API_FORMAT,
            "host": socket.gethostname(),
            "links": [{"name": link.name, "up": link.up} for link in parts.links],
            "store": store,
            "mqtt": health(parts.mqtt),
        }
    )
    return described


def plain(content: Any) -> Any:
    """JSON would escape a device's control characters only as far as the page or the terminal."""
    if isinstance(content, dict):
        return {plain(key): plain(value) for key, value in content.items()}
    if isinstance(content, list):
        return [plain(value) for value in content]
    return without_controls(content) if isinstance(content, str) else content


def problems(parts: Parts) -> list[str]:
    found = [f"CAN link {link.name} is down" for link in parts.links if not link.up]
    found += [f"{sensor.name} is {sensor.state}: {sensor.problem}" for sensor in parts.sensors if sensor.problem]
    found += [
        f"{s.name}: {alert.description}" for s in parts.sensors for alert in s.alerts if alert.severity == "error"
    ]
    others = (("store", parts.store), ("mqtt", parts.mqtt))
    found += [f"{name}: {part.problem}" for name, part in others if part and part.problem]
    return [without_controls(problem) for problem in found]


def _described(sensor: Sensor) -> dict[str, Any]:
    described: dict[str, Any] = {"name": sensor.name, "state": sensor.state, "problem": sensor.problem}
    described |= dict.fromkeys(("sensor", "model", "vendor", "product", "serial_number", "firmware", "has_history"))
    described |= dict.fromkeys(("light", "invalid", "cleanliness", "received", "age_s", "measurement_age_s"))
    described |= {"readings": {}, "status": [], "alerts": [], "missing": []}
    described["limits"] = {name: limit.as_dict() for name, limit in sensor.limits.items()}
    if sensor.state != "never seen":
        identity = sensor.identity
        described |= {
            "sensor": sensor_id(sensor),
            "model": identity.model,
            "vendor": identity.vendor,
            "product": identity.product,
            "serial_number": identity.serial_number,
            "firmware": identity.firmware,
            "has_history": bool(sensor.model.columns),
        }
    return described | _present(sensor) if sensor.state == "alive" else described


def _present(sensor: Sensor) -> dict[str, Any]:
    model, reading = sensor.model, sensor.latest()
    values = current_values(model, reading.values)
    codes = [values.get(name) for name in ISO_CODE]
    return {
        "invalid": sensor.invalid,
        "alerts": [described_alert(alert) for alert in sensor.alerts],
        "missing": grouped(sensor.missing),
        "cleanliness": None if None in codes else "/".join(map(str, codes)),
        "received": utc_text(reading.received_at),
        "age_s": round(reading.age_s, 1),
        "measurement_age_s": measurement_age_s(model, values, reading.age_s),
        "readings": {name: _reading(model.quantities.get(name), value) for name, value in values.items()},
        "status": [
            {"name": bit.name, "description": bit.description, "severity": bit.severity}
            for bit in model.active_status(values)
        ],
    }


def measurement_age_s(model: Model, values: Mapping[str, Value], age_s: float) -> int | None:
    now_h, then_h = values.get("Uptime"), values.get("Time")
    if model.measured and isinstance(now_h, int | float) and isinstance(then_h, int | float) and now_h >= then_h:
        return round((now_h - then_h) * 3600 + age_s)
    return None


def _reading(quantity: Quantity | None, value: Value) -> dict[str, Any]:
    described = {"value": value, "text": None if value is None else str(value), "kind": kind_of(quantity, value)}
    if quantity is None:
        return described | {"unit": "", "description": ""}
    text = None if value is None else quantity.format(value)
    value = text if quantity.hex_digits else value
    return described | {"value": value, "text": text, "unit": quantity.unit, "description": quantity.description}
