"""Where the reference lies in the log's time.

Every column is correlated with a few rough fields of every message, at all offsets at once. The offsets at which the
columns together do best are then refined. They are only proposals: the search for the very fields decides.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldcan.fields._field import Field, Numbers
from fieldcan.fields._places import Places, Rows
from fieldcan.fields._series import Samples, plateau_centre, zoom
from fieldcan.fields._tracing import rough_fields, rough_numbers, shares_left
from fieldcan.learning._messages import Stream

_MOST_POINTS = 2e8
"""Of fields times columns times offsets, which bounds the time."""
_MOST_PROBES = 6_000
_PEAKS = 12
_CONTENDING = 0.5
_MAX_DRIFT = 2e-3
_DRIFT_BITS = 15

Probe = tuple[Stream, Field]


class Clock(NamedTuple):
    """The log's time is the reference's plus `offset_s`, plus `drift` for each second after `pivot_s`."""

    offset_s: float
    drift: float = 0
    pivot_s: float = 0
    score: float = 0

    def apply(self, samples: Samples) -> Samples:
        return replace(samples, times_s=samples.times_s + self.offset_s + self.drift * (samples.times_s - self.pivot_s))


def _probes(stream: Stream) -> list[Probe]:
    """A few fields, of which one follows each signal: the bytes, and what is calmer than its neighbours."""
    records = stream.excerpt(1_000)
    fields = [field for field in rough_fields(records) if stream.barred.isdisjoint(field.bits) and field.width <= 32]
    numbers = np.nan_to_num(Places.cut(records, fields)[1])
    unrest = dict(zip(fields, np.diff(numbers).std(axis=1) / (numbers.std(axis=1) + 1e-300), strict=True))
    # By the top bit: the calmest way to read a few bits from there down.
    calmest: dict[int, Field] = {}
    for field in sorted(fields, key=lambda field: (unrest[field] * (1.5 if field.width < 8 else 1), -field.width)):
        if field.kind != "f" and (field.width <= 8 or field.width == 16) and unrest[field]:
            calmest.setdefault(field.bits[-1], field)
    chosen = [field for field in fields if field.kind == "f" or (field.type == "u8" and field.start % 8 == 0)]
    for top, field in calmest.items():
        beside = [calmest[bit] for bit in (top - 1, top + 1) if bit // 8 == top // 8 and bit in calmest]
        if all(unrest[field] < 1.01 * unrest[other] for other in beside):
            chosen.append(field)
    distinct = {(row - row[0]).tobytes(): field for field, row in zip(fields, numbers, strict=True) if field in chosen}
    return [(stream, field) for field in distinct.values()]


def _freedom(count: Numbers) -> Numbers:
    """Neighbouring values are alike, so many of them count for less than their number."""
    count = np.maximum(count - 2, 0)
    return count / (1 + count / 40)


class Clocks:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self._probes = [probe for stream in streams for probe in _probes(stream)][:_MOST_PROBES]

    def likeliest(self, columns: Sequence[Samples], start_s: float, end_s: float) -> list[Clock]:
        """For the log between these times, the best first."""
        if not self._probes or not columns or end_s <= start_s:
            return []
        span_s = end_s - start_s
        times_s = np.unique(np.concatenate([column.times_s for column in columns]))
        # No offset has rows from both sides of a pause that is longer than the log, so such pauses are shortened.
        packed_s = np.concatenate([[0], np.cumsum(np.minimum(np.diff(times_s), 1.01 * span_s))])
        fastest_s = min(stream.period_s for stream, _ in self._probes)
        wanted_s = max(fastest_s / 3, min(float(np.median(np.diff(times_s))) / 3, span_s / 4_000), 1e-6)
        most = np.clip(_MOST_POINTS / len(self._probes) / len(columns), 4_096, 2**19)
        size = 2 ** min(math.ceil(math.log2((span_s + packed_s[-1]) / wanted_s + 8)), round(math.log2(most)))
        step_s = (span_s + packed_s[-1]) / (size - 4)
        bins = [np.round(np.interp(column.times_s, times_s, packed_s) / step_s).astype(np.intp) for column in columns]
        scores, best = self._scan(columns, bins, start_s + np.arange(int(span_s / step_s) + 1) * step_s, size)
        clocks = []
        peaks = _peaks(scores)
        for shift in peaks:
            if scores[:, shift].sum() < _CONTENDING * scores[:, peaks[0]].sum():
                continue
            lag_s = (shift - size * (shift > span_s / step_s + 1)) * step_s
            row = min(np.searchsorted(packed_s, -lag_s), len(times_s) - 1)
            pairs = [(columns[n], self._probes[best[n, shift]]) for n in np.flatnonzero(scores[:, shift]).tolist()]
            clocks.append(_refined(start_s + lag_s + packed_s[row] - times_s[row], step_s, pairs))
        distinct = {round(clock.offset_s / step_s): clock for clock in sorted(clocks, key=lambda clock: clock.score)}
        return sorted(distinct.values(), key=lambda clock: -clock.score)

    def _scan(self, columns: Sequence[Samples], bins: list[Rows], grid_s: Numbers, size: int) -> tuple[Numbers, Rows]:
        """For each column and shift, by how many bits its best probe beats a straight line in time, and that probe."""
        inside, straight = np.fft.rfft([np.ones(len(grid_s)), np.linspace(-1, 1, len(grid_s))], size)
        groups = defaultdict(list)
        for n, (column, at) in enumerate(zip(columns, bins, strict=True)):
            values = (column.values - column.values.mean()) / column.values.std()
            weights = [np.ones(len(at)), values, values**2, np.diff(values, prepend=values[0]) != 0]
            spectra = np.fft.rfft([np.bincount(at, each, size) for each in weights]).conj()
            count, total, squares, changes = np.fft.irfft(spectra * inside)
            count = np.maximum(count.round(), 1)
            spread = np.maximum(squares - total**2 / count, 0) + 1e-10 * len(at)
            groups[at.tobytes()].append((n, spectra[:2], count, total / count, spread, np.minimum(count, changes + 1)))

        def explained(numbers: Numbers) -> tuple[Numbers, Rows]:
            shares, which = np.zeros((len(columns), size)), np.zeros((len(columns), size), np.intp)
            first, second = np.fft.rfft(numbers, size), np.fft.rfft(numbers**2, size)
            for group in groups.values():
                _, (present, _), count, *_ = group[0]
                sums = np.fft.irfft(first * present)
                weights = 1 / (np.maximum(np.fft.irfft(second * present) - sums**2 / count, 0) + 1e-10 * count.max())
                for n, (_, values), _, mean, spread, _ in group:
                    products = np.fft.irfft(first * values)
                    products -= sums * mean
                    products *= products
                    products *= weights
                    which[n], shares[n] = products.argmax(axis=0), products.max(axis=0) / spread
            return shares, which

        shares, best = np.zeros((len(columns), size)), np.zeros((len(columns), size), np.intp)
        chunk = max(4, 2**19 // size)
        for first in range(0, len(self._probes), chunk):
            found, which = explained(np.array([_on_grid(each, grid_s) for each in self._probes[first : first + chunk]]))
            best, shares = np.where(found > shares, which + first, best), np.maximum(found, shares)
        by_time = explained(np.fft.irfft(straight)[None, : len(grid_s)])[0]
        gains = np.log2((1.0001 - np.minimum(by_time, 1)) / (1.0001 - np.minimum(shares, 1)))
        for n, *_, telling in (each for group in groups.values() for each in group):
            gains[n] *= _freedom(telling) / 2
        return np.maximum(gains - math.log2(len(self._probes)) / 2, 0), best


def _on_grid(probe: Probe, grid_s: Numbers) -> Numbers:
    stream, field = probe
    [numbers] = rough_numbers([field], stream.records[stream.held(grid_s)])
    if not len(known := np.flatnonzero(np.isfinite(numbers))):
        return np.zeros(len(grid_s))
    numbers = np.interp(np.arange(len(numbers)), known, numbers[known])
    standard: Numbers = (numbers - numbers.mean()) / (numbers.std() or 1)
    return standard


def _peaks(scores: Numbers) -> list[int]:
    """The best shifts of all columns together, and the best of each."""
    peaks: list[int] = []
    for row, count in ((scores.sum(axis=0), _PEAKS), *((each.copy(), 1) for each in scores)):
        for _ in range(count):
            if row[at := int(np.argmax(row))] <= 0:
                break
            centre = plateau_centre(row, at, 1e-3)
            peaks += [centre] * all(abs(centre - other) > 2 for other in peaks)
            lower = np.flatnonzero(row < 0.85 * row[at])
            row[max(0, lower[lower < at].max(initial=0) - 1) : lower[lower > at].min(initial=len(row)) + 2] = 0
    return peaks[: 2 * _PEAKS]


def _refined(offset_s: float, step_s: float, pairs: list[tuple[Samples, Probe]]) -> Clock:
    compared = []
    for column, (stream, field) in pairs:
        samples = column.take(stream.covers(column.times_s + offset_s)).thinned(150)
        if samples.changes > 1:
            compared.append((samples, stream, field, _freedom(np.array(min(len(samples.values), samples.changes + 1)))))
    if not compared:
        return Clock(offset_s)
    times_s = np.concatenate([samples.times_s for samples, *_ in compared])
    pivot_s, half_s = float(times_s.mean()), float(np.ptp(times_s)) / 2 or 1

    def score(offsets_s: Numbers | float, drifts: Numbers | float, glides: bool) -> Numbers:
        total = np.zeros(1)
        for samples, stream, field, freedom in compared:
            moves_s = np.reshape(offsets_s, (-1, 1)) + np.reshape(drifts, (-1, 1)) * (samples.times_s - pivot_s)
            shares = shares_left(stream, field, samples.times_s + moves_s, samples.values, glides)
            total = total - freedom / 2 * np.log2(shares + 1e-7)
        return total

    periods_s = [stream.period_s for _, stream, *_ in compared]
    finest_s = max(min(periods_s) / 30, 1e-5)

    def moved(clock: Clock, reach_s: float, glides: bool) -> Clock:
        offset_s = clock.offset_s + zoom(lambda s: score(clock.offset_s + s, clock.drift, glides), reach_s, finest_s)
        return Clock(offset_s, clock.drift, pivot_s, float(score(offset_s, clock.drift, glides)[0]))

    def stretched(clock: Clock, reach: float, glides: bool) -> Clock:
        drift = clock.drift + zoom(lambda d: score(clock.offset_s, clock.drift + d, glides), reach, finest_s / half_s)
        return clock._replace(drift=drift, score=float(score(clock.offset_s, drift, glides)[0]))

    reach_s = 3 * step_s + float(np.median(periods_s))
    held, gliding = (moved(Clock(offset_s), reach_s, glides) for glides in (False, True))
    steady, margin = max(held, gliding, key=lambda clock: clock.score), _DRIFT_BITS + 2 * len(compared)
    if (drifting := stretched(steady, _MAX_DRIFT, steady is gliding)).score < steady.score + margin / 2:
        return steady
    drifting = moved(drifting, abs(drifting.drift) * half_s, steady is gliding)
    drifting = stretched(drifting, abs(drifting.drift), steady is gliding)
    return drifting if drifting.score > steady.score + margin else steady
