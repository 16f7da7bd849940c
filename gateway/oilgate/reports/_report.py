"""The oil report: of a point, a machine or a fleet in a store, or of a sensor's saved history."""

import itertools
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from fieldcan._support.text import counted
from oilgate._errors import ConfigError
from oilgate.config._limits import ISO_CODE, limits_of, target_text
from oilgate.reports._chapter import TITLES, Chapter, plotted_readings
from oilgate.reports._condition import RANKS, Condition, columns_at
from oilgate.reports._course import Course, Happening, stored_course
from oilgate.reports._document import Html, date_text, document, table, tag
from oilgate.reports._period import Period
from oilgate.reports._readings import SENSOR_TITLES, sensor_row, target_codes
from oilgate.sensor._values import Values, number_of
from oilgate.store._entries import Entry, SensorInfo, columns_of, parse_period
from oilgate.store._reader import StoreReader, open_store
from oilgate.store.derived._points import Point

MOST_CHAPTERS = 50
_MEASUREMENTS_PER_TURN = 500
_STATES = {"red": "in alarm", "yellow": "with a warning", None: "without a recent result", "green": "OK"}
_SQLITE_HEAD = b"SQLite format 3\0"

_log = logging.getLogger(__name__)


def oil_report(
    source: str | os.PathLike[str],
    *,
    machine: str | None = None,
    name: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    target: str | None = None,
    layout: str | os.PathLike[str] | None = None,
) -> str:
    """The report as self-contained HTML, from a store's file or `postgresql://` URL, or from a saved history.

    `machine` and `name` choose measuring points, and `since` and `until` the period, in ISO 8601 and local
    unless they have a zone. A `target` such as `18/16/13` takes the place of the stored one. `layout` decodes a history
    of raw records. Raises `ConfigError` if the source is neither, has no such point, or is a history and a period is
    given, and `OilgateError` if a store cannot be read.
    """
    target = target and target_text(target)
    try:
        start, end = parse_period(
            *(each.isoformat() if isinstance(each, datetime) else each for each in (since, until))
        )
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if not _is_store(os.fspath(source)):
        if since or until:
            raise ConfigError(f"{source} is a sensor's history, which has no dates; leave the period out")
        path = Path(source)
        return _history_report(path, Path(layout) if layout else None, machine or "", name or path.stem, target)
    with open_store(source) as store:
        for notice in store.notices:
            _log.warning("%s", notice)
        return "".join(store_report(store, machine, name, start, end, target))


def _is_store(source: str) -> bool:
    if not os.path.isfile(source):
        return not os.path.exists(source)
    with open(source, "rb") as file:
        return file.read(len(_SQLITE_HEAD)) == _SQLITE_HEAD or source.lower().endswith((".db", ".sqlite"))


def store_report(
    store: StoreReader,
    machine: str | None,
    name: str | None,
    since: float | None,
    until: float | None,
    target: str | None = None,
    pace: Callable[[Iterator[Entry]], Iterator[Entry]] = iter,
) -> Iterator[str]:
    """Gives "" now and then while it works, so that its caller can stop it."""
    sensors, now = store.sensors(), time.time()
    every = [Condition(point, sensors.get(point.sensor or ""), now) for point in store.points()]
    chosen = [each for each in every if machine in (None, each.point.machine) and name in (None, each.point.name)]
    if not chosen:
        known = ", ".join(f"{each.point.name!r} of {each.point.machine!r}" for each in every[:20]) or "none"
        raise ConfigError(f"the store has no such measuring point; it has {known}{', ...' * (len(every) > 20)}")
    chapters: list[Chapter] = []
    for present in sorted(chosen, key=lambda each: each.rank):
        point = _with_target(present.point, present.sensor, target)
        period = Period(Condition(point, present.sensor, now))
        for entry in pace(store.measurements(point.machine, point.name, since, until)):
            period.add((entry.date, entry.is_bound), entry.sensor, entry.data, entry.invalid)
            if period.count % _MEASUREMENTS_PER_TURN == 0:
                yield ""
        is_past = until is not None and until < (point.last_seen or now)
        if is_past or not period.count:
            present = period.condition_at_end(min(until or now, now), point)
        elif point is not present.point:
            present = period.condition_at_end(now, point, is_present=True)
        names = plotted_readings(present) if len(chapters) < MOST_CHAPTERS else []
        course = stored_course(store, point, names, since, until)
        chapters.append(Chapter(present, period, course, _sensors(store, present.point, since, until)))
        yield ""
    machines = {each.point.machine for each in chosen}
    subject = f"Fleet of {len(machines):,} machines" if len(machines) > 1 else chosen[0].point.machine or "Machine"
    period_text = f"From {date_text(since) if since else 'the first entry'} to {date_text(until or now)}."
    yield _assemble(subject if len(chapters) > 1 else chapters[0].title, chapters, period_text)


def _sensors(store: StoreReader, point: Point, since: float | None, until: float | None) -> Html:
    """The calibration state is known of the last sensor only."""
    rows = []
    for sensor, first_at, last_at in store.stays(point.machine, point.name):
        if last_at >= (since or -math.inf) and first_at <= (until or math.inf):
            *identity, calibration = sensor_row(sensor, point.active, point.calibration_h)
            rows.append([*identity, calibration * (sensor.id == point.sensor), date_text(first_at), date_text(last_at)])
    return table((*SENSOR_TITLES, "From", "To"), rows)


def _history_report(path: Path, layout: Path | None, machine: str, name: str, target: str | None) -> str:
    """Along the operating hours, which are counted on where they were reset."""
    from oilgate.history._dumps import load_dump  # with numpy, which a gateway's page can do without

    dump = load_dump(path, layout)
    model, columns = dump.model, columns_of(dump.model)
    columns = {name: column for name, column in columns.items() if name in dump.columns}
    sensor = SensorInfo("", model.name, model.vendor, model.product, None, None, columns)
    point = _with_target(Point(machine, name), sensor, target)
    period, happenings, rows = Period(Condition(point, sensor, 0)), [], list[tuple[float, Values]]()
    timed = [(h, each.values) for each in dump.records if isinstance(h := each.values.get("Time"), int | float)]
    if sum(later < hours for (hours, _), (later, _) in itertools.pairwise(timed)) > max(len(timed) / 20, 1):
        timed.sort(key=lambda each: each[0])  # too many for resets: a spreadsheet has sorted them otherwise
    offset_h = 0.0
    for hours, values in timed:
        if rows and hours + offset_h < rows[-1][0]:
            offset_h = rows[-1][0]
            happenings.append(Happening(offset_h, "event", "Operating hours reset; they are counted on here"))
        elif rows and (number_of(values.get("OAge")) or 0) < (number_of(rows[-1][1].get("OAge")) or 0):
            happenings.append(Happening(hours + offset_h, "event", "The oil's age starts again: new oil"))
        rows.append((hours + offset_h, period.add((hours + offset_h, False), sensor, values)))
    if not rows:
        raise ConfigError(f"{path}: no record has an operating time; save the history with its Time column")
    condition = period.condition_at_end(rows[-1][0], point)
    course = Course((rows[0][0], rows[-1][0]), columns, point.limits, happenings=happenings, is_dated=False)
    course.target = target_codes(point.target)
    names = plotted_readings(condition)
    for at, values in rows:
        course.add(at, values, names)
    identity = [f"{model.product}, by its columns", *sensor_row(sensor, condition.point.active, None)[1:]]
    remarks = [f"From the sensor's history in {path.name}, which has operating hours and no dates", *dump.notes]
    remarks += [f"{counted(len(dump.unreadable), 'line')} could not be read"] * bool(dump.unreadable)
    remarks += [f"{counted(len(dump.records) - len(rows), 'record')} had no time"] * (len(rows) < len(dump.records))
    for remark in remarks[1:]:
        _log.warning("%s: %s", path, remark)
    chapter = Chapter(condition, period, course, table(SENSOR_TITLES, [identity]))
    return _assemble(chapter.title, [chapter], f"{'; '.join(remarks)}.")


def _with_target(point: Point, sensor: SensorInfo | None, target: str | None) -> Point:
    if not (target and columns_at(point, sensor).keys() & ISO_CODE):
        return point
    limits = {name: keys for name, keys in point.limits.items() if name not in ISO_CODE}
    return replace(point, target=target, limits=limits | {n: v.as_dict() for n, v in limits_of(target, {}).items()})


def _assemble(subject: str, chapters: Sequence[Chapter], remark: str) -> str:
    if len(chapters) == 1:
        return document("Oil report", subject, tag("p.note", remark), chapters[0].html())
    detailed = set(chapters[:MOST_CHAPTERS])
    chapters = sorted(chapters, key=lambda chapter: (RANKS[chapter.light], chapter.condition.rank))
    counts = Counter(chapter.light for chapter in chapters)
    states = ", ".join(f"{count:,} {_STATES[light]}" for light, count in counts.items())
    first = f" Look first at {chapters[0].title}." * (chapters[0].light != "green")
    remark += f" Details follow for the {MOST_CHAPTERS} points that are worst now." * (len(chapters) > len(detailed))
    return document(
        "Oil report",
        subject,
        tag("p.note", remark),
        tag(f"p.verdict.{chapters[0].light or 'none'}", f"Of {len(chapters):,} measuring points: {states}.{first}"),
        table(TITLES, (chapter.row() for chapter in chapters)),
        *(tag("section", tag("h2", chapter.title), chapter.html()) for chapter in chapters if chapter in detailed),
    )
