"""A sensor's recent live readings, as the evidence beside its records."""

import contextlib
from collections import deque

from fieldcan.canopen import SdoAborted, SdoSession
from oilgate.history._finder import PERIOD_SETTINGS, LayoutFinder, note_moment
from oilgate.history.proof._evidence import Values
from oilgate.history.proof._time import SAME_TIME_H, WATCHED_H
from oilgate.models._model import Model
from oilgate.models._quantity import Value
from oilgate.sensor._sensor import operating_time_h

_SLACK_H = 1 / 60
_FEWEST_READINGS, _MOST_READINGS = 4, 128
_TRAIL_H = 3 * WATCHED_H
"""A record is looked for every `WATCHED_H`, and needs the readings from just before it."""


class Live:
    def __init__(self, model: Model, finder: LayoutFinder) -> None:
        self.settings: dict[str, Value] = {}
        self.total_hours: int | None = None
        """Set where the sensor's own count of its hours contradicts its live `Time`. The records must then decide."""
        self.is_time_confirmed = False
        self._model, self._finder = model, finder
        self._trail: deque[Values] = deque(maxlen=1 if model.measured else _MOST_READINGS)

    def see(self, live: Values) -> None:
        self._trail.append(live)
        since_h = float(live.get("Time") or 0) - _TRAIL_H
        while len(self._trail) > _FEWEST_READINGS and float(self._trail[0].get("Time") or 0) < since_h:
            self._trail.popleft()

    @property
    def values(self) -> Values:
        return self._trail[-1]

    @property
    def is_time_doubted(self) -> bool:
        return self.total_hours is not None and not self.is_time_confirmed

    def now_h(self) -> float | None:
        now_h = self.total_hours + 1 if self.total_hours and self.is_time_doubted else operating_time_h(self.values)
        return now_h and now_h + 1  # the readings lag a little behind the memory

    def is_current(self, raw: bytes, live: Values, late_h: float = _SLACK_H) -> bool:
        """Of the live measurement, or for a sensor that measures all the time, of this interval."""
        record_h, live_h, proof = self._finder.time_h(raw), live.get("Time"), self._finder.proof
        if record_h is None or proof is None or not isinstance(live_h, float) or self.is_time_doubted:
            return False
        slack_h = SAME_TIME_H + proof.time_step_h
        if self._model.measured:
            return abs(live_h - record_h) <= slack_h
        return -slack_h - WATCHED_H <= live_h - record_h < (self._finder.evidence.period_s or 0) / 3600 + late_h

    def note_moments(self, record_h: float | None = None) -> None:
        """The live readings of now, or for a LubCos those on either side of a record's time."""
        moments = [self.values]
        if self.is_time_doubted and self._finder.evidence.lagging:
            assert self.total_hours is not None
            moments = [{**self.values, "Time": record_h} if record_h else {"TotalHours": self.total_hours}]
        elif record_h is not None and not self._model.measured:
            timed = [(t - record_h, live) for live in self._trail if isinstance(t := live.get("Time"), float)]
            exact = [live for after_h, live in timed if abs(after_h) <= SAME_TIME_H / 2]
            before = [live for after_h, live in timed if -WATCHED_H <= after_h < 0]
            after = [live for after_h, live in timed if 0 <= after_h <= WATCHED_H]
            moments = exact[-1:] or [*before[-1:], *after[:1]] or moments
        for live in moments:
            note_moment(self._model, self._finder.evidence, live, self.settings)
        self._finder.evidence.lagging |= self.is_time_doubted and record_h is not None

    def read_settings(self, sdo: SdoSession) -> dict[str, Value]:
        """A default does for one that the sensor will not tell: the period is only a hint."""
        values = {}
        for setting in (self._model.setting(name) for name in PERIOD_SETTINGS if name in self._model.quantities):
            raw = None
            with contextlib.suppress(SdoAborted):
                raw = sdo.read_optional(setting.objects[0])
            values[setting.name] = setting.from_raw(raw) if isinstance(raw, int) else self._model.default(setting)
        return values
