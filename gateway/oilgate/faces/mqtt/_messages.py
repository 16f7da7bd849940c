"""Topics and payloads. Both are promises: keys may be added, and none changes."""

from collections.abc import Sequence
from typing import Any

from oilgate.faces.mqtt._connection import Message
from oilgate.models._registry import MODELS
from oilgate.sensor._sensor import Sensor
from oilgate.store._entries import Entry, described_alert, sensor_id, utc_text, with_hex_words
from oilgate.store._sampler import duties_of
from oilgate.store._schema import to_json

PAYLOAD_FORMAT = 1


class Messages:
    def __init__(self, prefix: str, gateway: str) -> None:
        self.root = f"{prefix}/{gateway}"
        self._head = {"format": PAYLOAD_FORMAT, "gateway": gateway}

    def of_entry(self, entry: Entry, stream: str = "") -> Message:
        info = entry.sensor
        payload: dict[str, Any] = self._head | {
            "id": entry.uid,
            "sensor": info.id,
            "name": entry.name,
            "received": utc_text(entry.received_at),
            "hours": entry.hours,
            "measured": utc_text(entry.date),
            "measured_is": "latest" if entry.is_bound else "exact",
        }
        if stream and entry.row:
            payload |= {"stream": stream, "number": entry.row}
        payload |= entry.data if entry.kind == "event" else {"values": with_hex_words(info, entry.valid_values())}
        if entry.invalid:
            payload["invalid"] = entry.invalid
        if entry.kind == "record":
            payload["raw"] = None if entry.raw is None else entry.raw.hex()
        return Message(f"{self.root}/{info.id}/{entry.kind}", to_json(payload))

    def sent(self, stream: str, first: int, last: int) -> Message:
        """Small enough to pass a broker that drops the messages that it counts."""
        return Message(f"{self.root}/sent", to_json(self._head | {"stream": stream, "first": first, "last": last}))

    def online(self, sensors: Sequence[Sensor], most_bytes: int) -> Message:
        """With as much about the sensors as fits."""
        whole = [_described(sensor) for sensor in sensors]
        brief = [{key: value for key, value in one.items() if key != "descriptions"} for one in whole]
        message = self._status({"online": True, "sensors": whole})
        for shorter in (
            brief,
            [one | {"units": None} for one in brief],
            [{key: one[key] for key in ("name", "state", "light")} for one in whole],
            [],
        ):
            if message.size_bytes > most_bytes:
                message = self._status({"online": True, "sensors": shorter, "shortened": True})
        return message

    def offline(self, reason: str) -> Message:
        return self._status({"online": False, "reason": reason})

    def _status(self, content: dict[str, Any]) -> Message:
        """The only retained message. The will replaces all of it, so no sensor stays green after its gateway."""
        return Message(f"{self.root}/status", to_json(self._head | content), retain=True)


def summary(sensor: Sensor) -> object:
    """Changes whenever the sensor's part of the status does."""
    if sensor.state != "alive":
        return sensor.state
    return sensor.identity, sensor.model, sensor.light, sensor.alerts, sensor.invalid, sensor.hours_to_calibration


def _described(sensor: Sensor) -> dict[str, Any]:
    described: dict[str, Any] = {"name": sensor.name, "state": sensor.state} | duties_of(sensor)
    if sensor.state == "never seen":
        return described | dict.fromkeys(
            ("sensor", "model", "serial_number", "firmware", "light", "units", "calibration_h")
        )
    model, identity = sensor.model, sensor.identity
    if alerts := sensor.alerts:
        described["alerts"] = [described_alert(alert) for alert in alerts]
    if sensor.invalid:
        described["invalid"] = sensor.invalid
    if model.name not in MODELS:
        described["descriptions"] = {each.name: each.description for each in model.readings if each.description}
    return described | {
        "sensor": sensor_id(sensor),
        "model": model.name,
        "serial_number": identity.serial_number,
        "firmware": identity.firmware,
        "light": sensor.light,
        "calibration_h": sensor.hours_to_calibration,
        "units": {reading.name: reading.unit for reading in model.readings if reading.unit},
    }
