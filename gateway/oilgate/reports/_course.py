"""A measuring point over time: plots of its readings, and what happened there."""

import collections
import functools
import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from fieldcan._support.charts import Band, Mark, Ticks, plot, ticks
from oilgate.reports._document import Html, date_text, escaped, table, tag
from oilgate.reports._readings import GROUPS, Limits, number_text, target_codes
from oilgate.sensor._limits import Limit
from oilgate.sensor._values import Values, number_of
from oilgate.store._entries import Column, Entry, SensorInfo
from oilgate.store._reader import Bucket, EventName, StoreReader
from oilgate.store.derived._points import Point

BUCKETS = 300
MOST_HAPPENINGS = 200
_PAPER_WIDTHS = (780, 360)  # the style sheet shows the one that fits
_HEIGHT = 210
_HOUR_S, _DAY_S = 3600, 86400
_CLOCK_STEPS_S = (60, 120, 300, 600, 900, 1800, *(n * _HOUR_S for n in (1, 2, 3, 6, 12, 24, 48, 168, 336)))
_EVENTS: dict[EventName, str] = {
    "note": "Note: {text}",
    "swap": "Sensor swapped: {previous} out, {sensor} in",
    "write": "Setting {setting} changed to {value}",
    "action": "{action}",
}
_ACTIONS = {"new_oil": "New oil", "clear_history": "Sensor's memory erased", "clear_hours": "Operating hours reset"}
_SHADES = {"undated": "date uncertain: then or earlier", "gap": "data missing"}


class Happening(NamedTuple):
    at: float
    style: Literal["event", "swap", "gap"]
    text: str
    until: float | None = None


@dataclass
class Course:
    """Times are seconds since 1970, or operating hours unless it `is_dated`."""

    span: tuple[float, float]
    columns: Mapping[str, Column]
    limits: Limits
    steps: dict[str, list[Bucket]] = field(default_factory=dict)
    happenings: Sequence[Happening] = ()
    is_dated: bool = True
    zone: tzinfo | None = None
    target: Mapping[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.span[1] - self.span[0] < (least := 120 if self.is_dated else 0.1):
            self.span = self.span[0] - least / 2, self.span[1] + least / 2

    def add(self, at: float, values: Values, names: Iterable[str]) -> None:
        """In order of time. Values that are too close to be told apart become one step, with the peaks of all."""
        for name in names:
            if (number := number_of(values.get(name))) is not None:
                steps, step = self.steps.setdefault(name, []), Bucket(at, number, number, False)
                if steps and (at - (last := steps[-1]).at) * BUCKETS < self.span[1] - self.span[0]:
                    step = Bucket(steps.pop().at, min(last.low, number), max(last.high, number), False)
                steps.append(step)

    def when(self, at: float, *, is_bound: bool = False) -> str:
        return date_text(at, self.zone, is_bound=is_bound) if self.is_dated else f"{at:,.1f} operating hours"

    def figure(self, names: Sequence[str], widths: Sequence[int] = _PAPER_WIDTHS, title: str = "") -> Html:
        """Of one reading or a group. Empty if there are no values."""
        series = {name: steps for name in names if (steps := self.steps.get(name))}
        if not series:
            return Html()
        column = self.columns.get(names[0], Column())
        title = next((group for group, members in GROUPS.items() if tuple(names) == members), title)
        title += f" in {column.unit}" * (len(names) == 1 and bool(column.unit))
        styles = {name: f"series-{number % 3}" for number, name in enumerate(names)}
        bands = [Band(run, styles[name]) for name, steps in series.items() for run in self._runs(steps)]
        key = [tag(f"span.{styles[name]}", f"━ {_size_text(name)}") for name in series if len(names) > 1]
        levels = []
        for name, steps in series.items():
            for value, style, text, is_near in self._levels(name, steps, styles[name] if len(names) > 1 else None):
                levels += [(value, f"level {style}")] * is_near
                key.append(tag(f"span.{style}", f"╌ {text}"))
        marks = [*self._undated(next(iter(series.values()))), *self._marks()]
        shaded = {mark.severity for mark in marks}
        key += [tag("span.note", tag(f"i.{style}"), text) for style, text in _SHADES.items() if style in shaded]
        is_whole = all(value == round(value) for band in bands for step in band.steps for value in step[1:])

        def tick_text(value: float) -> str:
            return "" if is_whole and value != round(value) else number_text(value, is_class=column.is_class)

        draw = functools.partial(plot, bands, self.span, title, tick_text=tick_text, levels=levels, marks=marks)
        drawn = (draw((width, _HEIGHT), times=self._times(width)) for width in widths)
        return tag("figure", tag("figcaption", tag("b", title), *key), *map(Html, drawn))

    def diary(self) -> Html:
        """Under the numbers that they have in the plots."""
        rows = [
            (tag(f"span.flag.{each.style}", number), self.when(each.at), each.text) for number, each in self._numbered()
        ]
        left_out = len(self.happenings) - len(rows)
        remark = tag("p.note", f"{left_out:,} earlier ones are left out; a shorter period shows them.")
        return escaped(table(("", "When", "What happened"), rows), remark if left_out else "")

    def _numbered(self) -> list[tuple[str, Happening]]:
        return [(str(number), each) for number, each in enumerate(self.happenings[-MOST_HAPPENINGS:], start=1)]

    def _marks(self) -> list[Mark]:
        marks = (Mark(each.style, each.at, each.until or each.at, each.text, n) for n, each in self._numbered())
        return [mark for mark in marks if mark.start_s <= self.span[1] and mark.end_s >= self.span[0]]

    def _undated(self, steps: Sequence[Bucket]) -> Iterator[Mark]:
        for is_bound, group in itertools.groupby(steps, lambda step: step.is_bound):
            if is_bound:
                run = list(group)
                end = run[-1].at + (self.span[1] - self.span[0]) / BUCKETS
                yield Mark("undated", run[0].at, end, "The sensor may have been off since: these dates are the latest")

    def _runs(self, steps: Sequence[Bucket]) -> Iterator[list[tuple[float, float, float]]]:
        """A line is broken where values stay away for several times their usual interval."""
        pauses = [later.at - step.at for step, later in itertools.pairwise(steps)]
        longest = max(4 * statistics.median_low(pauses or [0]), (self.span[1] - self.span[0]) / 80)
        starts = [0, *(number for number, pause in enumerate(pauses, start=1) if pause > longest), len(steps)]
        return ([step[:3] for step in steps[start:end]] for start, end in itertools.pairwise(starts))

    def _levels(self, name: str, steps: Sequence[Bucket], style: str | None) -> Iterator[tuple[float, str, str, bool]]:
        """In a group only the first bound of each reading. One that would flatten the values is only named."""
        bounds = Limit.from_dict(self.limits.get(name, {})).bounds
        low, high = min(step.low for step in steps), max(step.high for step in steps)
        distances = {value: max(low - value, value - high, 0) for _, _, value in bounds}
        for severity, side, value in sorted(bounds, reverse=True)[: 1 if style else None]:
            text = number_text(value, is_class=self.columns.get(name, Column()).is_class)
            is_crossed = high > value if side == "above" else low < value
            is_near = is_crossed or distances[value] <= 2 * min(distances.values()) + high - low
            word = "target" if self.target.get(name) == value else "limit"
            yield value, style or severity, f"{word} {text}" if style else f"{severity} {side} {text}", is_near

    def _times(self, width: int) -> Ticks:
        if self.is_dated:
            return date_ticks(*self.span, width, self.zone)
        return [(hours, f"{hours:,.10g} h") for hours in ticks(*self.span, width // 90)]


def stored_course(
    store: StoreReader, point: Point, names: Sequence[str], since: float | None, until: float | None
) -> Course:
    """Across the point's sensors. The axis spans what there is of the period."""
    place = point.machine, point.name
    sensors = {stay.sensor.id: stay.sensor for stay in store.stays(*place)}
    steps = store.trend(*place, names, since, until, BUCKETS)
    happenings = [
        Happening(entry.date, "swap" if entry.data["event"] == "swap" else "event", _event_text(entry, sensors))
        for entry in store.events(*place, since, until, only=tuple(_EVENTS))
    ]
    happenings += [
        Happening(gap.since, "gap", gap_text(gap.count), until=gap.until)
        for gap in store.gaps(point.machine)
        if gap.until >= (since or -math.inf) and gap.since <= (until or math.inf)
    ]
    dates = [step.at for each in steps.values() for step in each] + [each.at for each in happenings]
    span = max(min(dates, default=0), since or -math.inf), max(dates, default=0)
    columns = {name: column for sensor in sensors.values() for name, column in sensor.columns.items()}
    happenings.sort(key=lambda each: each.at)
    return Course(span, columns, point.limits, steps, happenings, target=target_codes(point.target))


def _event_text(entry: Entry, sensors: Mapping[str, SensorInfo]) -> str:
    def named(sensor: SensorInfo | None) -> str:
        if sensor is None:
            return "another"
        return (sensor.product or sensor.model) + f" no. {sensor.serial_number}" * bool(sensor.serial_number)

    data, action = entry.data, str(entry.data.get("action"))
    words = {"sensor": named(entry.sensor), "previous": named(sensors.get(data.get("previous", "")))}
    words["action"] = _ACTIONS.get(action, f"Command {action}")
    return _EVENTS[data["event"]].format_map(collections.defaultdict(lambda: "?", {**data, **words}))


def gap_text(count: int) -> str:
    return f"Gap in the machine's data: {count:,} {'entry' if count == 1 else 'entries'} never arrived"


def _size_text(name: str) -> str:
    return f"{name.removeprefix('ISO').removeprefix('Conc').removesuffix('um')} µm"


def date_ticks(start: float, end: float, width: int, zone: tzinfo | None) -> Ticks:
    """At round times of the zone. Each label has its date."""
    rough_s = (end - start) / (width / (125 if end - start < width / 70 * _DAY_S / 2 else 75))
    first = datetime.fromtimestamp(start, zone).replace(hour=0, minute=0, second=0, microsecond=0)
    if step_s := next((step_s for step_s in _CLOCK_STEPS_S if step_s >= rough_s), None):
        moments = (first + timedelta(seconds=n * step_s) for n in itertools.count())
        form = "{0.day} {0:%b}" if step_s >= _DAY_S else "{0.day} {0:%b %H:%M}"
    else:
        months = rough_s / (30.5 * _DAY_S)
        step = next((step for step in (1, 2, 3, 6) if step >= months), 12 * math.ceil(months / 12))
        moments = (first.replace(first.year + n // 12, n % 12 + 1, 1) for n in itertools.count(0, step))
        form = "{0:%b %Y}"
    within = itertools.takewhile(lambda moment: moment.timestamp() <= end, moments)
    return [(moment.timestamp(), form.format(moment)) for moment in within if moment.timestamp() >= start]
