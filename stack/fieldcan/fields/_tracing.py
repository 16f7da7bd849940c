"""From a rough likeness to the very bits of a field.

Rough fields are cheap, and one of them follows any real field closely. From there each end of the field is moved in
turn, first by least squares and then by how plain a scale and bias the samples allow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fieldcan.fields._agreement import (
    STRAY_BITS,
    Agreement,
    agreement,
    lines_through,
    may_be_no_value,
    no_value_codes,
    numbers_at,
)
from fieldcan.fields._field import Field, Kind, Numbers, Records, byte_fields, usual_form
from fieldcan.fields._places import Places
from fieldcan.fields._series import Samples, Series, zoom

LEAD_BITS = 4
"""By which the likeliest must beat another that would give other values."""
MAX_WIDTH = 32
_SHORTLIST_BITS, _LAG_BITS = 12, 8
_MAX_LAG_S = 1.0
_MOST_FREEDOM = 80
"""Errors of neighbouring samples are alike, so more samples than this do not count as more."""
_NEAR = 0.3
_MANY_LEVELS = 20
_SEEN_RECORDS = 40_000
_SIGNS: tuple[Kind, ...] = ("u", "s")


def varying_bits(records: Records) -> frozenset[int]:
    changed = np.bitwise_or.reduce(records ^ records[0], axis=0)
    return frozenset(np.flatnonzero(np.unpackbits(changed, bitorder="little")).tolist())


def is_float(field: Field, records: Records) -> bool:
    """Whether it reads as numbers of a size that measurements have."""
    sizes = np.abs(field.read(records))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return len(sizes) > 1 and bool(np.mean((sizes > 1e-7) & (sizes < 1e10)) > 0.95)


def rough_fields(records: Records) -> list[Field]:
    """Each varying bit alone and as the top of a few more, and the whole numbers and floats that vary."""
    varying, size, fields = varying_bits(records), 8 * records.shape[1], []
    for bit in sorted(varying):
        fields.append(Field(bit, 1))
        for width in (4, 8):
            for kind in _SIGNS:
                fields.append(Field(max(0, bit - width + 1), min(width, bit + 1), kind))
                fields.append(Field(bit ^ 7, min(width, size - (bit ^ 7)), kind, True))
    fields += [
        field
        for field in byte_fields(records.shape[1])
        if not varying.isdisjoint(field.bits) and (is_float(field, records) if field.kind == "f" else field.width < 64)
    ]
    return list(dict.fromkeys(map(usual_form, fields)))


def rough_numbers(fields: list[Field], records: Records) -> Numbers:
    """A row for each field, with NaN where it may say that there is no value."""
    numbers = Places.cut(records, fields)[1]
    for field, row in zip(fields, numbers, strict=True):
        if field.width >= 8:
            row[may_be_no_value(field, row)] = np.nan
    return numbers


def shares_left(series: Series, field: Field, times_s: Numbers, values: Numbers, glides: bool) -> Numbers:
    """For each row of times, the share of the values' variance that the field does not explain."""
    numbers, is_code = numbers_at(series, [field], times_s.ravel(), glides=glides)
    known, numbers = ~is_code.reshape(times_s.shape), numbers.reshape(times_s.shape)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    x, y = (
        np.where(known, each - np.where(known, each, 0).sum(1, keepdims=True) / count, 0) for each in (numbers, values)
    )
    explained = (x * y).sum(axis=1) ** 2 / ((x * x).sum(axis=1) * (y * y).sum(axis=1) + 1e-300)
    return np.where(count[:, 0] * 4 >= len(values), np.clip(1 - explained, 1e-12, 1), 1)


def layout_bits(field: Field) -> float:
    """What it takes to name a field, once its byte is named. Whole bytes are the usual thing."""
    ends = (field.start, field.start + field.width)
    bits = sum(0 if end % 8 == 0 else 2 if end % 4 == 0 else 2.75 if end % 2 == 0 else 3 for end in ends)
    rarities = (field.kind == "s") / 2 + field.is_big / 4 + (field.width > 16) / 2 + (field.width == 24)
    return min(bits, 2 + field.width) + rarities + field.width / 64


def _favour_bits(records: Records, field: Field, rival: Field) -> float | None:
    """How much the records speak for a field against one with another top; None if both give the same course.

    Upper bits are part of a number if it wraps or jumps where they flip, and a neighbour's if it goes on as ever.
    """
    narrow, wide = sorted((field, rival), key=lambda each: each.width)
    numbers = Places.cut(records, [narrow, wide])[1]
    is_code = (narrow.width >= 8) & may_be_no_value(narrow, numbers[0]) | may_be_no_value(wide, numbers[1])
    steps, wide_steps = np.diff(numbers[:, ~is_code])
    if not (differs := steps != wide_steps).any():
        return None
    if narrow.width == wide.width:  # only the sign differs
        odds = np.log2(np.abs(steps[differs] / wide_steps[differs]))
    else:
        sizes = np.frexp(steps)[1]
        usual = (np.bincount(sizes[~differs], minlength=sizes.max() + 1) + 0.1) / (len(sizes) - differs.sum() + 1)
        odds = (np.maximum(sizes - 1, 0) - narrow.width - np.log2(usual[sizes]))[differs]
    bits = float(odds.clip(-STRAY_BITS, STRAY_BITS).sum().clip(-2 * STRAY_BITS, 2 * STRAY_BITS))
    return bits if field is wide else -bits


@dataclass(frozen=True)
class Trace:
    """`ways` are the fields that agree, the likeliest first, each with the bits that speak against it."""

    field: Field
    samples: Samples
    """On the clock of the series, and only those that it covers."""
    variance: float
    """Of what the best line through the field leaves of them."""
    ways: list[tuple[float, Agreement]]
    rival: Field | None
    """One that is about as likely, but gives other values in records that have no sample."""


def trace(series: Series, seed: Field, samples: Samples, barred: frozenset[int], most_variance: float) -> Trace:
    """The field around `seed`, without `barred` bits, that follows the samples best.

    It has no ways if it leaves more than `most_variance` beyond rounding.
    """
    with np.errstate(all="ignore"):  # what is no float overflows when read as one
        return _Tracer(series, samples, barred).trace(seed, most_variance)


class _Tracer:
    def __init__(self, series: Series, samples: Samples, barred: frozenset[int]) -> None:
        self._series, self._samples, self._barred = series, samples, barred
        self._glides = False
        self._levels = len(np.unique(samples.values))
        # The errors of few values need not average out.
        self._rounding = float(np.mean(samples.steps**2)) / (4 if self._levels < _MANY_LEVELS else 12)
        self._freedom = min(len(samples.values), 4 * samples.changes, _MOST_FREEDOM) - 2
        self._misfits: dict[Field, float] = {}
        self._ways: dict[Field, tuple[float, Agreement] | None] = {}

    def trace(self, seed: Field, most_variance: float) -> Trace:
        field = self._climb(seed, self._misfit_bits)
        if self._retime(field):
            field = self._climb(field, self._misfit_bits)
        is_near = self._lines([field])[0][0] <= min(most_variance + self._rounding, _NEAR * self._samples.values.var())
        # Without a bias, or as a word, only the whole width will do.
        nearest = self._aligned(field) if self._samples.is_unbiased or self._samples.word_bits else self._bottoms(field)
        if self._levels == 2:  # a switch passes for the sign of whatever lies below it
            nearest.append(Field(field.bits[-1], 1))
        if is_near and np.isfinite(self._whole_bits([field, *nearest], 8)).any():
            self._climb(field, self._whole_bits)
        ways = self._settled()
        field = ways[0][1].field if ways else field
        return Trace(field, self._samples, float(self._lines([field])[0][0]), ways, self._rival(ways))

    def _climb(self, field: Field, cost: Callable[[list[Field]], Numbers]) -> Field:
        for moves in (self._tops, self._bottoms, self._aligned, self._tops, self._bottoms):
            fields = [field, *moves(field)]
            field = fields[int(np.argmin(cost(fields)))]
        return field

    def _tops(self, field: Field) -> list[Field]:
        return self._resized(field, keeps_bottom=True)

    def _bottoms(self, field: Field) -> list[Field]:
        return self._resized(field, keeps_bottom=False)

    def _resized(self, field: Field, *, keeps_bottom: bool) -> list[Field]:
        if field.kind == "f":
            return []
        forms = [field]
        if field.start % 8 + field.width <= 8:
            forms.append(Field(field.bits[-1] ^ 7, field.width, field.kind, True))
        return self._possible(
            [
                Field(form.start + (form.width - width) * (form.is_big == keeps_bottom), width, kind, form.is_big)
                for form in forms
                for width in range(1, MAX_WIDTH + 1)
                for kind in (_SIGNS if keeps_bottom else (field.kind,))
                if width > 1 or kind == "u"
            ]
        )

    def _aligned(self, field: Field) -> list[Field]:
        first, last = min(field.bits) // 8 * 8, max(field.bits)
        near = [each._replace(start=each.start + first - 56) for each in byte_fields(16)]
        near = [each for each in near if each.start <= last and each.start + each.width > first]
        return self._possible([each for each in near if each.type != "u64" or self._samples.word_bits == 64])

    def _possible(self, fields: list[Field]) -> list[Field]:
        size = 8 * self._series.records.shape[1]
        inside = (usual_form(field) for field in fields if 0 <= field.start <= size - field.width)
        return [field for field in dict.fromkeys(inside) if not self._barred or self._barred.isdisjoint(field.bits)]

    def _lines(self, fields: list[Field]) -> tuple[Numbers, Numbers]:
        """The variance that each leaves, and how many samples it misses by far, or answers with a code for no value."""
        samples = self._samples
        numbers, is_code = numbers_at(self._series, fields, samples.times_s, glides=self._glides)
        _, residuals, variances = lines_through(numbers, ~is_code, samples)
        missed = (~(np.abs(residuals) <= 8 * np.sqrt(variances)[:, None] + samples.steps / 2)).sum(axis=1)
        rest = np.where(is_code, np.nan, samples.values)
        is_telling = (np.fmax.reduce(rest, axis=1) > np.fmin.reduce(rest, axis=1)) & (is_code.mean(axis=1) < 0.75)
        return np.where(is_telling & np.isfinite(variances), variances, samples.values.var()), missed

    def _variance_bits(self, variances: Numbers) -> Numbers:
        """To be closer than rounding counts for little, or a contrived field would win by copying the rounding."""
        ratios = variances / self._rounding
        return np.asarray(self._freedom / 2 * np.log2(ratios.clip(1)) + np.log2(ratios.clip(2.0**-STRAY_BITS, 1)))

    def _misfit_bits(self, fields: list[Field]) -> Numbers:
        if new := [field for field in fields if field not in self._misfits]:
            variances, missed = self._lines(new)
            bits = self._variance_bits(variances) + STRAY_BITS * np.log2(1 + missed)
            self._misfits |= {field: each + layout_bits(field) for field, each in zip(new, bits, strict=True)}
        return np.array([self._misfits[field] for field in fields])

    def _whole_bits(self, fields: list[Field], most: int = 14) -> Numbers:
        misfits = self._misfit_bits(fields)
        for at in np.argsort(misfits + [field.width / 2 * (not self._ways) for field in fields])[:most]:
            if misfits[at] <= misfits.min() + _SHORTLIST_BITS and (field := fields[at]) not in self._ways:
                rival = min(filter(None, self._ways.values()), key=lambda way: way[0], default=(0, None))[1]
                found = agreement(self._series, field, self._samples, self._glides, rival)
                self._ways[field] = (self._bits_against(found), found) if found else None
        return np.array([way[0] if (way := self._ways.get(field)) else math.inf for field in fields])

    def _bits_against(self, way: Agreement) -> float:
        excused = len(self._samples.values) - len(way.samples.values)
        misfit = float(self._variance_bits(np.array(way.variance))) + STRAY_BITS * math.log2(1 + excused)
        if self._levels < _MANY_LEVELS / 2:  # a switch's neighbours below it would hide in its rounding
            numbers = way.field.read(self._series.records[self._series.held(way.samples.times_s)])
            misfit += 3 * math.log2(max(1, len(np.unique(numbers)) / self._levels))
        if self._samples.is_unbiased and way.scale < 0.1 and way.field.type == "u32" and way.field.start % 8 == 0:
            misfit -= 3  # a clock only grows, and in fewer bits its seconds would soon wrap
        return misfit + layout_bits(way.field) + way.doubt_bits

    def _retime(self, field: Field) -> bool:
        """Each channel of an instrument has a little delay, and either repeats the records or measures between them."""
        series, samples = self._series, self._samples.thinned(400)

        def bits(lags_s: Numbers, glides: bool) -> Numbers:
            shares = shares_left(series, field, samples.times_s + lags_s[:, None], samples.values, glides)
            return -min(self._freedom, samples.changes) / 2 * np.log2(shares)

        reach_s = max(series.period_s, min(samples.spacing_s, _MAX_LAG_S))
        timings = []
        for glides in (False, True):
            lag_s = zoom(partial(bits, glides=glides), reach_s, max(series.period_s / 100, 1e-4))
            moved, unmoved = bits(np.array([lag_s, 0]), glides) - _LAG_BITS / 2 * glides
            timings += [(unmoved, 0.0, glides), (moved - _LAG_BITS, lag_s, glides)]
        _, lag_s, self._glides = max(timings)
        self._samples = replace(self._samples, times_s=self._samples.times_s + lag_s)
        if self._glides and samples.spacing_s < series.period_s:
            # What happens between two records is not in them, so only the sample nearest to each counts.
            times_s = self._samples.times_s
            nearest = np.searchsorted((times_s[1:] + times_s[:-1]) / 2, series.times_s)
            self._samples = self._samples.take(np.unique(nearest))
        if is_changed := bool(lag_s or self._glides):
            self._misfits.clear()
        return is_changed

    def _jumps(self, field: Field, scale: float, large: float) -> int:
        """The count of its large steps in all records. A field that is too narrow, or lacks its sign, has more."""
        numbers = field.read(self._series.excerpt(_SEEN_RECORDS))
        compared = field.read(self._series.records[self._series.held(self._samples.times_s)])
        numbers = numbers[np.isfinite(numbers) & ~np.isin(numbers, np.setdiff1d(no_value_codes(field), compared))]
        return int(np.count_nonzero(np.abs(np.diff(numbers) * scale) > large))

    def _settled(self) -> list[tuple[float, Agreement]]:
        """The ways that were found, ranked by the records that have no sample too."""
        if not any(self._ways.values()):
            return []
        least, best = min(filter(None, self._ways.values()), key=lambda way: way[0])
        tops = [best.field, *self._tops(best.field)]
        misfits = self._misfit_bits(tops)
        alike = [field for field, bits in zip(tops, misfits, strict=True) if bits < misfits[0] + _SHORTLIST_BITS]
        large = max(float(np.ptp(self._samples.values)) / 2, 1.5 * abs(best.scale) * (best.field.kind != "f"))
        alike.sort(key=lambda field: (self._jumps(field, best.scale, large), self._misfits[field]))
        self._whole_bits(alike[:4] + sorted(alike, key=self._misfits.__getitem__)[:3])
        ways = [way for way in self._ways.values() if way and way[0] < least + 2 * _SHORTLIST_BITS]
        jumps = {way.field: self._jumps(way.field, way.scale, large) for _, way in ways}
        calm_tops = {(field.bits[-1], field.kind) for field, each in jumps.items() if each <= 1.1 * min(jumps.values())}
        calm = [field for field in jumps if (field.bits[-1], field.kind) in calm_tops]
        widest = max(field.width for field in calm)
        ways = [(bits + STRAY_BITS * (way.field not in calm and way.field.width <= widest), way) for bits, way in ways]
        leader = min(calm, key=lambda field: (jumps[field], field.width))
        # A wider one that jumps may still be right, as after a reset. A new leader is held against the rest.
        for _ in range(2):
            favours = self._favours(leader, list(jumps))
            ranked = sorted(((bits + favours.get(way.field, 0), way) for bits, way in ways), key=lambda way: way[0])
            leader = ranked[0][1].field
        return ranked

    def _favours(self, field: Field, others: list[Field]) -> dict[Field, float]:
        """The bits for the field against each other one whose top or sign only matters where there is no sample."""
        records = self._series.excerpt(_SEEN_RECORDS)
        compared = self._series.records[self._series.held(self._samples.times_s)]
        compared = compared[~may_be_no_value(field, field.read(compared)) | (field.width < 8)]
        numbers = field.read(compared)
        alike = (each for each in self._tops(field) if len(np.unique(each.read(compared) - numbers)) == 1)
        tops = {(each.bits[-1], each.kind): each for each in alike}
        met = {other: top for other in others if (top := tops.get((other.bits[-1], other.kind)))}
        favours = {top: _favour_bits(records, field, top) for top in set(met.values())}
        return {other: bits for other, top in met.items() if (bits := favours[top]) is not None}

    def _rival(self, ways: list[tuple[float, Agreement]]) -> Field | None:
        near = [way.field for bits, way in ways if bits < ways[0][0] + LEAD_BITS]
        return next(iter(self._favours(near[0], near)), None) if near else None
