"""Records that arrive over time, and values that were noted on a clock of their own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fieldcan.fields._field import Field, Numbers, Records
from fieldcan.fields._places import Places, Rows

Mask = NDArray[np.bool_]
_SILENT_AFTER_GAPS = 5


def spread_evenly(count: int, most: int) -> Rows:
    """At most `most` positions out of `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def varying_bits(records: Records) -> frozenset[int]:
    changed = np.bitwise_or.reduce(records ^ records[0], axis=0)
    return frozenset(np.flatnonzero(np.unpackbits(changed, bitorder="little")).tolist())


@dataclass(eq=False)
class Series:
    """Records of one layout, in the order of their times. Each holds until the next, unless the sender falls silent."""

    times_s: Numbers
    records: Records

    @cached_property
    def period_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))

    @cached_property
    def varying(self) -> frozenset[int]:
        return varying_bits(self.records)

    @cached_property
    def _reach_s(self) -> float:
        return _SILENT_AFTER_GAPS * float(np.quantile(np.diff(self.times_s), 0.95))

    def held(self, times_s: Numbers) -> Rows:
        """The position of the last record at or before each time."""
        return np.maximum(np.searchsorted(self.times_s, times_s, "right") - 1, 0)

    def between(self, times_s: Numbers) -> tuple[Rows, Rows, Numbers]:
        """What `held` gives, the position of the next record, and the share of the way there."""
        at = self.held(times_s)
        after = np.minimum(at + 1, len(self.times_s) - 1)
        gaps_s = self.times_s[after] - self.times_s[at]
        return at, after, ((times_s - self.times_s[at]) / (gaps_s + 1e-12)).clip(0, 1)

    def covers(self, times_s: Numbers) -> Mask:
        at = self.held(times_s)
        next_s = self.times_s[np.minimum(at + 1, len(self.times_s) - 1)]
        is_between: Mask = (times_s >= self.times_s[0]) & (times_s <= next_s)
        return is_between & (next_s - self.times_s[at] <= self._reach_s)

    def excerpt(self, most: int) -> Records:
        """At most so many records from all over the series, in stretches that keep neighbours together."""
        if len(self.records) <= most:
            return self.records
        length = most // 8
        return np.concatenate([self.records[at:][:length] for at in spread_evenly(len(self.records) - length, 8)])


@dataclass(frozen=True, eq=False)
class Samples:
    """Values in the order of their times. Each was rounded to its step, and each time by up to `blur_s` either way."""

    times_s: Numbers
    values: Numbers
    steps: Numbers
    blur_s: float = 0
    is_unbiased: bool = False
    """Whether a field can only be it with no bias. Otherwise every clock would pass for every other."""
    word_bits: int = 0
    """If it is a word of flags, which is stored as it is printed."""

    def take(self, rows: Rows | Mask) -> Self:
        return replace(self, times_s=self.times_s[rows], values=self.values[rows], steps=self.steps[rows])

    def thinned(self, most: int) -> Self:
        return self.take(spread_evenly(len(self.values), most))

    @property
    def changes(self) -> int:
        return int(np.count_nonzero(np.diff(self.values)))

    @property
    def levels(self) -> int:
        return len(np.unique(self.values))

    @property
    def spacing_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))


def no_value_codes(field: Field) -> list[float]:
    """The numbers by which senders say "not available" or "error"."""
    top = 2.0**field.width
    if field.kind == "f" or field.width < (8 if field.kind == "s" else 2):
        return []
    if field.kind == "s":
        return [top / 2 - 1, -top / 2, -1]
    return [top - 1, top - 2, top / 256 * 0xFE, top / 256 * 0xFF, top / 256 * 0xFF - 1][: 5 if field.width >= 8 else 1]


def may_be_no_value(field: Field, numbers: Numbers) -> Mask:
    if field.kind == "f":
        return ~(np.abs(numbers) < 1e30)
    is_code = np.zeros(numbers.shape, bool)
    for code in no_value_codes(field) if field.width >= 4 else ():
        is_code |= numbers == code
    return is_code


def numbers_at(series: Series, fields: list[Field], times_s: Numbers, *, glides: bool) -> tuple[Numbers, Mask]:
    """A row for each field, and where it may say that there is no value. If it `glides`, it is interpolated."""
    at, after, shares = series.between(times_s)
    numbers = Places.cut(series.records[np.concatenate([at, after]) if glides else at], fields)[1]
    is_code = np.array([may_be_no_value(field, row) for field, row in zip(fields, numbers, strict=True)])
    if not glides:
        return numbers, is_code
    (held, following), (is_code, will_be) = np.hsplit(numbers, 2), np.hsplit(is_code, 2)
    return np.where(is_code | will_be, held, held + shares * (following - held)), is_code


def plateau_centre(scores: Numbers, at: int, within: float = 1e-6) -> int:
    """The middle of the stretch around `at` that scores as well."""
    lower = np.flatnonzero(scores < scores[at] - within)
    return int(lower[lower < at].max(initial=-1) + lower[lower > at].min(initial=len(scores))) // 2


def zoom(score: Callable[[Numbers], Numbers], reach: float, finest: float) -> float:
    """The point within `reach` of 0 with the highest score, found on ever finer grids."""
    centre = 0.0
    while reach > finest:
        points = centre + np.linspace(-reach, reach, 25)
        scores = score(points)
        centre, reach = float(points[plateau_centre(scores, int(np.argmax(scores)))]), reach / 6
    return centre
