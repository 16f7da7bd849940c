"""Flushing until the oil is clean, and the record of it."""

import asyncio
import logging
import math
import os
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path

from fieldcan import FileFormatError
from fieldcan._support.files import replacing
from fieldcan._support.text import counted
from oilgate._errors import ConfigError, NotSupported
from oilgate._support.clock import wait_at_most
from oilgate.config._limits import ISO_CODE, parse_target, target_text
from oilgate.reports._course import Course, Happening
from oilgate.reports._document import date_text, document, document_path, duration_text, facts, section, table, tag
from oilgate.reports._readings import SENSOR_TITLES, code_text, codes_over, sensor_row
from oilgate.sensor._sensor import Identity, Sensor, SensorEvent
from oilgate.sensor._values import is_set, measurement_key, why_invalid

MOST_LISTED = 300
_SAVE_INTERVAL_S = 10.0
_STOPPED = "the job was stopped"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FlushResult:
    """One new measurement, or something else that starts the count again."""

    at: float
    """In seconds since 1970."""
    codes: Mapping[str, float]
    """By reading, such as `ISO4um`. Empty unless the measurement is valid."""
    remark: str
    """`On target`, `Too dirty`, or why there is no valid result."""
    in_a_row: int
    """How many are on target in a row, with this one."""

    @property
    def cleanliness(self) -> str | None:
        """Such as `17/15/12`."""
        return code_text(self.codes)


class FlushJob:
    """Waits for `in_a_row` valid new measurements at or below a `target` such as `17/15/12` or `-/15/12`.

    `details` head the record, such as `{"Customer": "..."}`. A monitor that does not number its measurements gives a
    new one when its codes change, and after `every_s`. Raises `ConfigError` for a wrong target or number.
    """

    def __init__(
        self, target: str, in_a_row: int, *, details: Mapping[str, str] | None = None, every_s: float = 120
    ) -> None:
        if not (in_a_row >= 1 and 0 < every_s < math.inf):
            raise ConfigError("the number of measurements in a row, and the time between two, must be above 0")
        self.target, self.in_a_row = target_text(target), in_a_row
        self.results: list[FlushResult] = []
        self._codes, self._details, self._every_s = parse_target(target), dict(details or {}), every_s
        self._sensors: dict[Identity, list[str]] = {}
        self._key: Hashable = None
        self._seen_s: float | None = None
        self._has_counter = True
        self._began, self._began_s = time.time(), time.monotonic()
        self._lasted_s, self._ending = 0.0, _STOPPED
        self._saved: Path | None = None

    @property
    def is_reached(self) -> bool:
        """Whether the last `in_a_row` measurements were all on target."""
        return self._count >= self.in_a_row

    @property
    def verdict(self) -> str:
        """The outcome so far, in a sentence."""
        last = next((result.cleanliness for result in reversed(self.results) if result.codes), None)
        if self.is_reached:
            count = counted(self.in_a_row, "valid measurement")
            return f"Target {self.target} reached: {count} in a row at or below it, the last {last}."
        state = f"The last valid result was {last}, with {self._count} of {self.in_a_row} in a row on target."
        return f"Target {self.target} not reached: {self._ending}. {state if last else 'There was no valid result.'}"

    async def run(
        self,
        sensor: Sensor,
        output: str | os.PathLike[str],
        *,
        time_limit_s: float | None = None,
        on_result: Callable[[FlushResult], object] = lambda _: None,
    ) -> bool:
        """Follow a sensor that is alive, and return `is_reached`. Nothing is written to the sensor.

        The record is saved at the start, as the job goes on, and at its end, also when it is cancelled. Raises
        `NotSupported` if the sensor has no ISO codes, and as `save` does.
        """
        if lacking := [name for name in self._codes if name not in {each.name for each in sensor.model.catalogue}]:
            raise NotSupported(f"{sensor.name} has no {lacking[0]}; flushing needs a particle monitor with ISO codes")
        ended = asyncio.Event()

        def follow(event: SensorEvent) -> None:
            if not self.is_reached and (result := self._see(event)):
                self.results.append(result)
                if self.is_reached:
                    ended.set()
                on_result(result)

        sensor.watch_calibration()
        self._ending = "the job had not ended when this was written"
        self.save(output)
        follow(SensorEvent("reading", sensor))
        unsubscribe = sensor.subscribe(follow)
        try:
            async with asyncio.timeout(time_limit_s):
                while not ended.is_set():
                    count = len(self.results)
                    await wait_at_most(ended, min(_SAVE_INTERVAL_S, self._every_s))
                    follow(SensorEvent("reading", sensor))  # steady values raise no event
                    if len(self.results) > count and not ended.is_set():
                        self._save_meanwhile(output)
        except TimeoutError:
            self._ending = f"the time limit of {duration_text(time_limit_s or 0)} ran out"
        except asyncio.CancelledError:
            self._ending = _STOPPED
            raise
        finally:
            unsubscribe()
            self._lasted_s = time.monotonic() - self._began_s
            self.save(output)
        return self.is_reached

    def save(self, output: str | os.PathLike[str]) -> None:
        """Write the record as HTML. Another job's record of that name is kept, with its date added to the name.

        Raises `fieldcan.FileFormatError` or `OSError` if it cannot be written.
        """
        path = document_path(output)
        with replacing(path) as scratch:
            scratch.write_text(self._html(), encoding="utf-8")
            if path != self._saved and path.is_file() and path.stat().st_size:
                date = time.strftime("%Y%m%d-%H%M%S", time.localtime(path.stat().st_mtime))
                _log.warning("the earlier %s is now %s", path, path.replace(path.with_stem(f"{path.stem}-{date}")))
        self._saved = path

    def _save_meanwhile(self, output: str | os.PathLike[str]) -> None:
        try:
            self.save(output)
        except (OSError, FileFormatError) as error:
            _log.warning("the job goes on, but its record is not up to date: %s", error)

    @property
    def _count(self) -> int:
        return self.results[-1].in_a_row if self.results else 0

    def _see(self, event: SensorEvent) -> FlushResult | None:
        """Times go by the monotonic clock from the start, so that a clock that is set meanwhile changes nothing."""
        sensor, now_s = event.sensor, time.monotonic() - self._began_s
        at, self._lasted_s = self._began + now_s, now_s
        is_other = sensor.state == "alive" and bool(self._sensors) and sensor.identity != [*self._sensors][-1]
        if sensor.state == "alive":
            active = [bit.name for bit in sensor.model.active_status(sensor.latest().values)]
            self._sensors.pop(sensor.identity, None)
            self._sensors[sensor.identity] = sensor_row(sensor.identity, active, sensor.hours_to_calibration)
        if event.kind in ("lost", "rebooted") or is_other:
            self._seen_s = None
            cause = "another sensor has taken its place" if is_other else sensor.problem or "it has restarted"
            return FlushResult(at, {}, f"Sensor interrupted: {cause}", 0)
        if sensor.state != "alive":
            return None
        model, values, valid = sensor.model, sensor.latest().values, sensor.valid_values()
        key, self._has_counter = measurement_key(model, values), values.get(model.counter) is not None
        if self._seen_s is None:  # what the sensor holds at first is from before
            self._key, self._seen_s = key, now_s
            return None
        is_due = not self._has_counter and now_s - sensor.latest().age_s >= self._seen_s + self._every_s
        over = codes_over(valid, self._codes)
        trouble = why_invalid(model, values, self._codes) or ("A code is missing" if over is None else None)
        trouble = trouble or next((alert.description for alert in sensor.alerts if alert.severity == "error"), None)
        is_clean = over is not None and over <= 0 and not trouble
        if key != self._key or is_due:
            self._key, self._seen_s = key, now_s
        elif is_clean or not self._count:
            return None
        if trouble:
            return FlushResult(at, {}, f"Not valid. {trouble}", 0)
        codes = {name: code for name in ISO_CODE if isinstance(code := valid.get(name), int | float)}
        remark = "On target" if is_clean else "Too dirty"
        remark += "; the sensor signals that its own limits are met" * is_set(model, values, "target_reached")
        return FlushResult(at, codes, remark, self._count + 1 if is_clean else 0)

    def _html(self) -> str:
        valid, ended = [result for result in self.results if result.codes], self._began + self._lasted_s
        troubles = [
            Happening(result.at, "event", result.remark)
            for before, result in zip([None, *self.results], self.results, strict=False)
            if not result.codes and (before is None or before.remark != result.remark)
        ]
        limits = {name: {"warning_above": code} for name, code in self._codes.items()}
        course = Course((self._began, ended), {}, limits, happenings=troubles, target=self._codes)
        for result in valid:
            course.add(result.at, result.codes, ISO_CODE)
        figures = {
            "Target (ISO 4406)": self.target,
            "First result": valid[0].cleanliness if valid else None,
            "Last result": valid[-1].cleanliness if valid else None,
            "Duration": duration_text(self._lasted_s),
        }
        job = {"Start": date_text(self._began), "End": date_text(ended), "Valid measurements": f"{len(valid):,}"}
        rule = (
            f"The target is reached after {counted(self.in_a_row, 'valid new measurement')} in a row with no code "
            "above it. A dirty or invalid result, or an interruption of the sensor, starts the count again."
        )
        if not self._has_counter:
            rule += (
                f" This sensor does not number its results: one counts as new after {self._every_s:g} s or a change."
            )
        rows = [
            (str(number), time.strftime("%d %b %H:%M:%S", time.localtime(each.at)), each.cleanliness or "", each.remark,
             f"{each.in_a_row} of {self.in_a_row}")
            for number, each in enumerate(self.results, start=1)
        ][-max(MOST_LISTED, self.in_a_row) :]  # fmt: skip
        return document(
            "Flushing record",
            self._details.get("Machine") or f"Target {self.target}",
            tag(f"p.verdict.{'green' if self.is_reached else 'red'}", self.verdict),
            facts(figures, "headline"),
            facts(self._details | job),
            table(SENSOR_TITLES, self._sensors.values()),
            course.figure(ISO_CODE),
            course.diary(),
            tag("p.note", rule),
            tag("div.signatures.note", tag("span", "Date, operator"), tag("span", "Date, customer")),
            section(
                "Measurements" if len(rows) == len(self.results) else f"The last {len(rows):,} measurements",
                table(("No.", "Time", "ISO 4406", "Result", "In a row"), rows),
            ),
        )
