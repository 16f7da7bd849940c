"""What a measuring point's measurements add up to over a period."""

import statistics
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from oilgate.config._limits import ISO_CODE
from oilgate.models._model import Light, StatusBit
from oilgate.reports._condition import RANKS, Condition, known_model
from oilgate.reports._readings import codes_over, target_codes
from oilgate.sensor._alerts import Alert, light_of
from oilgate.sensor._limits import Bound, Limit
from oilgate.sensor._values import Values, why_invalid
from oilgate.store._entries import SensorInfo, described_alert, voided_in
from oilgate.store.derived._points import Point


@dataclass
class Trouble:
    """An alarm, a warning or a reason for invalid results, and the measurements that had it."""

    first: tuple[float, bool]
    last: tuple[float, bool]
    count: int = 0


class Period:
    """Judges by the limits of `condition`. A time is a date or operating hours, with whether it is only a bound."""

    def __init__(self, condition: Condition) -> None:
        self.count = self.valid_count = 0
        self.troubles: dict[str, Trouble] = {}
        self.first: tuple[float, bool] | None = None
        self.last: tuple[float, bool] | None = None
        self.worst: Values = {}
        self._condition, point = condition, condition.point
        self._target = target_codes(point.target)
        self._limits = {name: Limit.from_dict(keys) for name, keys in point.limits.items()}
        self._worst_key = (-float("inf"), 0.0)
        self._times, self._are_within = array("d"), list[bool | None]()
        self._sensor = condition.sensor
        self._values: Values = {}
        self._invalid: str | None = None
        self._last_valid: tuple[float | None, bool, Values] = None, False, {}
        self._words: object = None
        self._bits: list[StatusBit] = []

    def add(self, time: tuple[float, bool], sensor: SensorInfo, values: Values, invalid: str | None = None) -> Values:
        """In order of time. Returns the values with None for each that is not valid."""
        if (void := voided_in(sensor.model, values)).names:
            invalid, values = invalid or why_invalid(known_model(sensor), values), void.blanked(values)
        self._sensor, self._values, self._invalid = sensor, values, invalid
        if invalid is None:
            self._last_valid = *time, values
        self.count += 1
        self.valid_count += invalid is None
        self.first, self.last = self.first or time, time
        over = codes_over(values, self._target or dict.fromkeys(ISO_CODE, 0))
        self._times.append(time[0])
        self._are_within.append(None if over is None or not self._target else over <= 0)
        if over is not None:
            key = over, sum(code for name in ISO_CODE if isinstance(code := values.get(name), int | float))
            if key > self._worst_key:
                self._worst_key, self.worst = key, values
        for text in dict.fromkeys(self._troubles_in(sensor, values, invalid)):
            trouble = self.troubles.setdefault(text, Trouble(time, time))
            trouble.last, trouble.count = time, trouble.count + 1
        return values

    def condition_at_end(self, now: float, point: Point, *, is_present: bool = False) -> Condition:
        """By the last measurement. Limits go by the last valid one, since an invalid one ends no alert.

        If that `is_present`, only the cleanliness is judged anew, and all other trouble of the point stands.
        """
        (at, is_bound, values), sensor = self._last_valid, self._sensor
        model = known_model(sensor)
        crossed = [
            Alert("limit_alarm" if bound.severity == "alarm" else "limit_warning", f"{name}_{bound.key}", "", name)
            for name, bound in self._crossed(values).items()
            if name in ISO_CODE or not is_present
        ]
        light, alerts = light_of(model, self._values, point.limits, crossed), list(map(described_alert, crossed))
        words = {name for name, column in sensor.columns.items() if column.hex_digits} if sensor else set()
        if light == "green" and (is_bound or not (model.name or words.issubset(model.diagnostics))):
            light = None  # it may be old, or have bits that only its profile can read
        if is_present:
            kept = [alert for alert in point.alerts if alert["reading"] not in ISO_CODE]
            active = [name for name in point.active if all(alert["name"] != name for alert in point.alerts)]
            lights: list[Light | None] = [light]
            lights += ["red" if alert["severity"] == "alarm" else "yellow" for alert in kept]
            lights += [point.light] * (kept == point.alerts)  # then its light did not come from the former target
            light, alerts = min(lights, key=RANKS.__getitem__), alerts + kept
        else:
            active, last_seen = [bit.name for bit in self._bits], self.last and self.last[0]
            point = replace(point, state="alive", problem=None, last_seen=last_seen, calibration_h=None)
        point = replace(point, values=values, measured_at=at, is_bound=is_bound, invalid=self._invalid, active=active)
        point = replace(point, light=light, light_since=None, alerts=alerts, sensor=sensor.id if sensor else None)
        return Condition(point, sensor, now)

    def _crossed(self, values: Values) -> Mapping[str, Bound]:
        return {name: bound for name, limit in self._limits.items() if (bound := limit.crossed(values.get(name)))}

    def time_within_target(self) -> tuple[float, float] | None:
        """And the time with a valid result. A result counts until the next, but not through a stop: the median of three
        pauses leaves a single long one out, and follows a change of the interval."""
        times, within, judged = self._times, 0.0, 0.0
        for index, is_within in enumerate(self._are_within):
            near = range(max(index - 1, 0), min(index + 2, len(times) - 1))
            pause = statistics.median_low([times[n + 1] - times[n] for n in near] or [0])
            judged += pause * (is_within is not None)
            within += pause * (is_within is True)
        return (within, judged) if judged else None

    def _troubles_in(self, sensor: SensorInfo, values: Values, invalid: str | None) -> Iterator[str]:
        words = [values.get(name) for name, column in sensor.columns.items() if column.hex_digits]
        if words != self._words:
            self._words, self._bits = words, known_model(sensor).active_status(values)
        yield from (bit.description for bit in self._bits if bit.severity != "info" and bit.description != invalid)
        if invalid:
            yield f"No valid result: {invalid}"
        for name, bound in self._crossed(values).items():
            limit = f"{self._condition.label_of(name)} {self._condition.limit_text(name, bound)}"
            yield "Oil dirtier than its target" if name in self._target else limit
