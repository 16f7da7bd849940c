"""Random CAN maps, their logs, and references to them. What is learnt is judged by decoding with cantools."""

import math
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import cantools
import numpy as np
from cantools.database.conversion import BaseConversion

START_S = 1_700_000_000
SCALES = (1, 1, 0.1, 0.1, 0.01, 0.001, 0.5, 0.25, 0.125, 0.4, 0.05, 2, 4, 10, 1 / 32, 1 / 256, 0.39, 0.0234)


@dataclass
class Truth:
    """A quantity on a fine grid of times, as raw numbers before rounding."""

    signal: cantools.database.Signal
    grid_s: np.ndarray
    course: np.ndarray
    is_stepped: bool
    gap_s: tuple = (0, 0)
    """When it is not available."""
    can_id: int = 0
    times_s: np.ndarray = None
    raws: np.ndarray = None
    rows: np.ndarray = None
    page: int | None = None

    def __str__(self):
        signal, order = self.signal, int(self.signal.byte_order == "little_endian")
        place = f"{self.can_id:#x} page {self.page} {signal.start}|{signal.length}@{order}{self.kind}"
        return f"{place} ({signal.scale:g},{signal.offset:g}), raw {self.raws.min():g} to {self.raws.max():g}"

    @property
    def kind(self):
        return "f" if self.signal.is_float else "s" if self.signal.is_signed else "u"

    def at(self, times_s):
        if self.is_stepped:
            return self.course[np.searchsorted(self.grid_s, times_s, "right") - 1]
        return np.interp(times_s, self.grid_s, self.course)

    def is_away(self, times_s):
        return (times_s >= self.gap_s[0]) & (times_s < self.gap_s[1])

    @property
    def values(self):
        return np.where(self.is_away(self.times_s), np.nan, self.raws * self.signal.scale + self.signal.offset)


@dataclass
class Bus:
    duration_s: float
    truths: dict = field(default_factory=dict)
    frames: dict = field(default_factory=dict)
    """By identifier: times, and a matrix of bytes."""
    helpers: list = field(default_factory=list)
    """Identifier, role and signal of each counter and checksum."""

    def write(self, path):
        lines = []
        for can_id, (times_s, data) in self.frames.items():
            head = f"{can_id:08X}" if can_id > 0x7FF else f"{can_id:03X}"
            head += "##0" if data.shape[1] > 8 else "#"
            lines += [
                f"({START_S + t:.6f}) can0 {head}{row.tobytes().hex()}\n" for t, row in zip(times_s, data, strict=True)
            ]
        path.write_text("".join(sorted(lines)))
        return path


def shape(chance, count, kind=None):
    """A course between 0 and 1, and whether it moves in steps."""
    kind = kind or chance.choice(["smooth", "smooth", "walk", "steps", "warming", "noisy"])
    knots = int(chance.integers(8, 60))
    along = np.linspace(0, 1, count)
    smooth = sum(np.sin(along * chance.uniform(3, 3 * knots) + chance.uniform(0, 7)) / n for n in range(1, 5))
    course = {
        "smooth": smooth,
        "walk": np.cumsum(chance.normal(size=count)),
        "steps": chance.random(knots + 1)[np.searchsorted(np.sort(chance.random(knots)), along)],
        "warming": 1 - np.exp(-along * chance.uniform(1, 5)) + 0.02 * smooth,
        "noisy": smooth + chance.normal(size=count) * 0.02,
    }[kind]
    return (course - course.min()) / np.ptp(course), kind == "steps"


def _signal(name, start, width, is_big, **more):
    return cantools.database.Signal(
        name, start ^ 7 if is_big else start, width, "big_endian" if is_big else "little_endian", **more
    )


def bits_of(signal):
    if signal.byte_order == "little_endian":
        return list(range(signal.start, signal.start + signal.length))
    return [at ^ 7 for at in range(signal.start ^ 7, (signal.start ^ 7) + signal.length)][::-1]


def _put(data, rows, signal, raws):
    words = raws.astype("f4").view("u4").astype(np.int64) if signal.is_float else raws.astype(np.int64)
    for n, bit in enumerate(bits_of(signal)):
        data[rows, bit // 8] = data[rows, bit // 8] & (0xFF ^ 1 << bit % 8) | (words >> n & 1) << bit % 8


def _truth(chance, name, start, width, is_big, grid_s):
    is_float = width == 32 and start % 8 == 0 and chance.random() < 0.6
    is_signed = width >= 8 and chance.random() < 0.3
    scale = 1 if is_float or width < 6 else SCALES[chance.integers(len(SCALES))]
    offset = 0 if is_float or is_signed or width < 6 else [0, 0, 0, -40, -273, -125, -1000, 12.5][chance.integers(8)]
    conversion = BaseConversion.factory(scale, offset, is_float=is_float)
    signal = _signal(name, start, width, is_big, is_signed=is_signed, conversion=conversion)
    course, is_stepped = shape(chance, len(grid_s), "steps" if width < 6 else None)
    top = 2 ** min(width, 22) * 0.97 if width > 5 else 2**width - 1
    span = top * (1 if width < 6 else chance.uniform(0.25, 1) if width <= 10 else 2 ** chance.uniform(-5, 0))
    low = -span * chance.uniform(0.45, 0.5) if is_signed else (top - span) * chance.random() ** 2
    if is_signed:  # the top of a wide span would overflow
        low = min(low, 2 ** (width - 1) - 1 - span)
    if is_float:
        span = 10 ** chance.uniform(0, 4)
        low = span * chance.uniform(-0.5, 2)
    truth = Truth(signal, grid_s, low + span * course, is_stepped)
    if width in (8, 16) and not is_signed and chance.random() < 0.2:
        begin_s = chance.uniform(0, 0.8) * grid_s[-1] * 0.6
        truth.gap_s = (begin_s, begin_s + 0.06 * grid_s[-1])
    return truth


def random_bus(seed, messages=8, duration_s=300, periods_s=(0.02, 0.05, 0.1, 0.1, 0.25, 1)):
    chance, bus = np.random.default_rng(seed), Bus(duration_s)
    grid_s = np.linspace(-duration_s, 2 * duration_s, 6000)
    for number in range(messages):
        can_id = 0x18FF0000 + (number << 8) + 0x80 if chance.random() < 0.5 else 0x100 + 5 * number
        size = int(chance.choice([8, 8, 8, 8, 8, 6, 16, 32]))
        period_s, is_big, is_packed = chance.choice(periods_s), chance.random() < 0.4, chance.random() < 0.4
        times_s = np.arange(chance.uniform(0, period_s), duration_s, period_s)
        times_s = np.round(times_s + chance.uniform(0, period_s / 20, len(times_s)), 6)
        data = np.full((len(times_s), size), 0xFF if can_id > 0x7FF else 0, np.uint8)
        every, pages = np.arange(len(times_s)), int(chance.choice([1, 1, 1, 1, 2, 3, 4]))
        end = 8 * size
        if pages > 1:
            data[:, 0] = every % pages + chance.integers(2)
        elif is_guarded := chance.random() < 0.3:
            end -= 16
            _put(data, every, counter := _signal("", end, 4, False), every % 16)
            bus.helpers += [(can_id, "counter", counter), (can_id, "checksum", _signal("", end + 8, 8, False))]
        for page in range(pages):
            start, rows = 8 * (pages > 1), every[page::pages]
            while True:
                width = int(chance.choice([1, 2, 4, 7, 8, 10, 12, 13, 16, 20] if is_packed else [8, 8, 16, 16, 16, 32]))
                if start + width > end:
                    break
                if chance.random() < 0.85:
                    truth = _truth(chance, f"S{len(bus.truths)}", start, width, is_big, grid_s)
                    truth.can_id, truth.rows, truth.times_s = can_id, rows, times_s[rows]
                    truth.page = int(data[page, 0]) if pages > 1 else None
                    raws = truth.at(truth.times_s)
                    truth.raws = raws.astype("f4").astype(float) if truth.signal.is_float else np.round(raws)
                    _put(data, rows, truth.signal, np.where(truth.is_away(truth.times_s), 2**width - 1, truth.raws))
                    bus.truths[truth.signal.name] = truth
                start += width
        if pages == 1 and is_guarded:
            rest = data[:, :-1]
            data[:, -1] = (
                rest.sum(axis=1) + can_id & 0xFF if chance.random() < 0.5 else np.bitwise_xor.reduce(rest, axis=1)
            )
        bus.frames[can_id] = times_s, data
    return bus


def decoys(chance, times_s, real):
    """Columns that are not on the bus, though some look like those that are."""
    along = (times_s - times_s[0]) / np.ptp(times_s)
    like = next((each for each in real if len(set(each[np.isfinite(each)])) > min(30, len(each) / 2)), None)
    columns = {
        "Constant": np.full(len(along), 42.0),
        "Elsewhere": 80 * np.interp(along, np.linspace(0, 1, 500), shape(chance, 500)[0]),
        "Ramp": 20 + along * chance.uniform(5, 500),
        "Warming": 90 - 70 * np.exp(-along * chance.uniform(1, 4)),
        "Switch": (along > chance.uniform(0.2, 0.8)).astype(float),
    }
    if like is not None:
        wander = np.interp(along, np.linspace(0, 1, 500), shape(chance, 500, "walk")[0])
        columns["Alike"] = 100 * ((like - np.nanmin(like)) / np.nanstd(like) + chance.uniform(0.1, 0.5) * wander)
    return {name: np.round(values, 1) for name, values in columns.items()}


def write_reference(path, chance, times_s, columns):
    """With a clock of its own, in seconds or as dates."""
    shifted = np.round(times_s - times_s[0], 3) + round(chance.uniform(0, 5000))
    is_dated = chance.random() < 0.4
    lines = [",".join(["when" if is_dated else "t", *columns])]
    for time_s, *values in zip(shifted, *columns.values(), strict=True):
        stamp = (datetime(2025, 3, 1, 23) + timedelta(seconds=time_s)).isoformat(" ", "milliseconds")
        lines.append(
            ",".join([stamp if is_dated else f"{time_s:.3f}", *("" if np.isnan(v) else f"{v:.12g}" for v in values)])
        )
    path.write_text("\n".join(lines) + "\n")
    return path


def rounded(chance, values):
    """To between about a hundred and ten thousand steps over its range, and never coarser than whole numbers."""
    span = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
    return np.round(values, max(0, int(chance.integers(2, 4)) - math.floor(math.log10(span or 1))))


def reference_times(chance, duration_s, by_hand):
    if by_hand:
        return np.sort(chance.choice(np.arange(2, duration_s - 2), 12, replace=False)) + chance.random()
    start_s, end_s = [(0.02, 0.98), (-0.5, 0.6), (0.4, 1.5), (0.3, 0.7), (-0.6, 1.7)][chance.integers(5)]
    spacing_s = chance.choice([0.2, 0.5, 0.7, 1, 1, 2]) * min(1, duration_s / 100)
    return chance.random() + np.round(np.arange(start_s * duration_s, end_s * duration_s, spacing_s), 3)


def measured(chance, values):
    """As another instrument has them: to between 30 and 3,000 steps, with noise of up to 2 % of their spread."""
    values = values + chance.normal(size=len(values)) * np.nanstd(values) * chance.choice([0.002, 0.005, 0.01, 0.02])
    span = np.nanmax(values) - np.nanmin(values)
    return np.round(values, int(chance.integers(2, 4)) - math.floor(math.log10(3 * span or 1)))


def random_reference(path, seed, bus, count=10, by_hand=False, is_noisy=False):
    """Returns the columns that vary while the log runs."""
    chance = np.random.default_rng([seed, 1])
    times_s = reference_times(chance, bus.duration_s, by_hand)
    is_inside, is_from_frames = (times_s > 1) & (times_s < bus.duration_s - 1), chance.random() < 0.5
    columns = {}
    for name in chance.permutation(list(bus.truths))[:count]:
        truth = bus.truths[name]
        raws = truth.at(times_s)
        raws = np.round(raws) if truth.is_stepped and not truth.signal.is_float else raws
        values = np.where(truth.is_away(times_s), np.nan, raws * truth.signal.scale + truth.signal.offset)
        if is_from_frames:
            sent = truth.values[np.searchsorted(truth.times_s, times_s, "right") - 1]
            values = np.where((times_s > truth.times_s[0]) & (times_s < bus.duration_s), sent, values)
        columns[str(name)] = (measured if is_noisy and truth.signal.length > 4 else rounded)(chance, values)
    write_reference(path, chance, times_s, columns | decoys(chance, times_s, columns.values()))
    return [name for name, values in columns.items() if len(set(values[is_inside & np.isfinite(values)])) > 1]


def is_right(database, name, can_id, data, values):
    """Whether the DBC gives these frames' values all through the log, to half a percent of their range."""
    message = next(each for each in database.messages if any(signal.name == name for signal in each.signals))
    known = np.flatnonzero(np.isfinite(values))
    if message.frame_id != can_id:
        return False
    rows = [*known[:: len(known) // 150 + 1], np.nanargmin(values), np.nanargmax(values)]
    got = [message.decode(data[row].tobytes(), decode_choices=False).get(name, math.nan) for row in rows]
    return bool(np.all(np.abs(got - values[rows]) <= 0.005 * np.ptp(values[known])))


def verdicts(bus, learnt):
    """For each signal that was learnt, whether it is right."""
    database = cantools.database.load_string(learnt.to_dbc())
    truths = {signal.name: bus.truths.get(signal.name) for signal in learnt.signals}
    return {
        name: each is not None
        and is_right(database, name, each.can_id, bus.frames[each.can_id][1][each.rows], each.values)
        for name, each in truths.items()
    }
