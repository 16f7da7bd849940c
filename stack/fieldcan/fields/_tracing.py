"""From a rough likeness to the very bits of a field.

Rough fields are cheap, and one of them follows any real field closely. From there each end of the field is moved in
turn, first by least squares and then by the bits of its likeliest line and of its place in the layout.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from fieldcan.fields._agreement import STRAY_BITS, Agreement, Comparison, Line, lines_through, strays_among
from fieldcan.fields._field import Field, Kind, Numbers, Records, byte_fields, usual_form
from fieldcan.fields._layout import MAX_WIDTH, Layout
from fieldcan.fields._places import Places
from fieldcan.fields._series import Samples, Series, may_be_no_value, numbers_at, varying_bits, zoom

LEAD_BITS = 4
"""By which the likeliest must beat another that would give other values."""
_SHORTLIST_BITS, _LAG_BITS = 14, 8
_MAX_LAG_S = 1.0
_MOST_FREEDOM = 80
_NEAR = 0.3
_MANY_LEVELS = 20
_SEEN_RECORDS = 40_000
_SIGNS: tuple[Kind, ...] = ("u", "s")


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
        for width, kind in product((4, 8), _SIGNS):
            fields.append(Field(max(0, bit - width + 1), min(width, bit + 1), kind))
            fields.append(Field(bit ^ 7, min(width, size - (bit ^ 7)), kind, True))
    whole = (field for field in byte_fields(records.shape[1]) if not varying.isdisjoint(field.bits))
    fields += [field for field in whole if (is_float(field, records) if field.kind == "f" else field.width < 64)]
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
    known, numbers = ~is_code.reshape(times_s.shape), np.where(is_code, 0, numbers).reshape(times_s.shape)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    x, y = (known * (each - (known * each).sum(1, keepdims=True) / count) for each in (numbers, values))
    explained = (x * y).sum(axis=1) ** 2 / ((x * x).sum(axis=1) * (y * y).sum(axis=1) + 1e-300)
    return np.where(count[:, 0] * 4 >= len(values), np.clip(1 - explained, 1e-12, 1), 1)


def layout_bits(field: Field) -> float:
    """What it takes to name a field, once its byte is named. Whole bytes are the usual thing."""
    ends = (field.start, field.start + field.width)
    bits = sum(0 if end % 8 == 0 else 2 if end % 4 == 0 else 2.75 if end % 2 == 0 else 3 for end in ends)
    rarities = (field.kind == "s") / 2 + field.is_big / 4 + (field.width > 16) / 2 + (field.width == 24)
    return min(bits, 2 + field.width) + rarities + field.width / 64


@dataclass(frozen=True)
class Trace:
    """`lines` are the ways in which a field there might give the samples, the likeliest first."""

    field: Field
    comparison: Comparison
    variance: float
    """Of what the best line through the field leaves of the samples."""
    lines: list[Line]

    def agreement(self, taken: frozenset[int] = frozenset()) -> Agreement | None:
        """The likeliest line without `taken` bits that does give the samples."""
        lines = [line for line in self.lines if taken.isdisjoint(line.field.bits)]
        near = [line for line in lines[:8] if line.bits < lines[0].bits + LEAD_BITS]
        return next(filter(None, map(self.comparison.agreement, near)), None)

    def rival(self, chosen: Agreement, taken: frozenset[int]) -> Line | None:
        """The likeliest line that gives other values somewhere, unless all of those together are unlikely."""
        records = self.comparison.series.excerpt(_SEEN_RECORDS)
        values, chances, rivals = chosen.line.values(records), [0.0, 0.0], []
        for line in self.lines[:150]:
            if taken.isdisjoint(line.field.bits):
                differs = bool(chosen.differs(values, line.values(records)).any())
                chances[differs] += 2 ** (self.lines[0].bits - line.bits)
                rivals += [line] * differs
        return rivals[0] if chances[True] * 2**LEAD_BITS > chances[False] else None


class Tracer:
    """Looks for one column in one series, without the `barred` bits. The layout is asked for only if it is needed."""

    def __init__(self, series: Series, samples: Samples, barred: frozenset[int], layout: Callable[[], Layout]) -> None:
        self._series, self._samples, self._barred, self._layout = series, samples, barred, layout
        self._glides = False
        # The errors of few values need not average out.
        self._rounding = float(np.mean(samples.steps**2)) / (4 if samples.levels < _MANY_LEVELS else 12)
        self._freedom = min(len(samples.values), 4 * samples.changes, _MOST_FREEDOM) - 2
        self._misfits: dict[Field, float] = {}
        self._found: dict[Field, list[Line]] = {}

    def trace(self, seed: Field, most_variance: float) -> Trace:
        """The best field around `seed`. It has no lines if it leaves more than `most_variance` beyond rounding."""
        field = self._climb(seed, self._misfit_bits)
        if self._retime(field):
            field = self._climb(field, self._misfit_bits)
        comparison = Comparison(self._series, self._samples, self._glides)
        spread = self._samples.values.var()
        if self._lines([field, seed])[0].min() <= min(most_variance + self._rounding, _NEAR * spread):
            whole_bits, own = partial(self._whole_bits, comparison), set(field.bits) | set(seed.bits)
            starts = [field, *self._possible([each for each in self._layout().fields() if own & set(each.bits)])]
            starts += self._aligned(field) + [Field(bit, 1) for bit in own - self._barred]
            start = starts[int(np.argmin(whole_bits(starts)))]
            first = self._trace_of(start, comparison)
            if first.variance <= _NEAR / 30 * spread or first.agreement():
                self._climb(start, whole_bits)
        return self._trace_of(field, comparison)

    def _trace_of(self, field: Field, comparison: Comparison) -> Trace:
        lines = sorted(line for each in self._found.values() for line in each)
        lines = [line for line in lines if line.bits < lines[0].bits + _SHORTLIST_BITS]
        field = lines[0].field if lines else field
        return Trace(field, comparison, float(self._lines([field])[0][0]), lines)

    def _climb(self, field: Field, cost: Callable[[list[Field]], Numbers]) -> Field:
        for keeps_bottom in (True, False, None, True, False):
            fields = [field, *(self._aligned(field) if keeps_bottom is None else self._resized(field, keeps_bottom))]
            field = fields[int(np.argmin(cost(fields)))]
        return field

    def _resized(self, field: Field, keeps_bottom: bool) -> list[Field]:
        if field.kind == "f":
            return []
        forms = [field]
        if field.start % 8 + field.width <= 8:
            forms.append(Field(field.bits[-1] ^ 7, field.width, field.kind, True))
        return self._possible(
            Field(form.start + (form.width - width) * (form.is_big == keeps_bottom), width, kind, form.is_big)
            for form, width, kind in product(forms, range(1, MAX_WIDTH + 1), _SIGNS if keeps_bottom else [field.kind])
            if width > 1 or kind == "u"
        )

    def _aligned(self, field: Field) -> list[Field]:
        first, last = min(field.bits) // 8 * 8, max(field.bits)
        near = [each._replace(start=each.start + first - 56) for each in byte_fields(16)]
        near = [each for each in near if each.start <= last and each.start + each.width > first]
        return self._possible([each for each in near if each.type != "u64" or self._samples.word_bits == 64])

    def _possible(self, fields: Iterable[Field]) -> list[Field]:
        size = 8 * self._series.records.shape[1]
        inside = (usual_form(field) for field in fields if 0 <= field.start <= size - field.width)
        return [field for field in dict.fromkeys(inside) if not self._barred or self._barred.isdisjoint(field.bits)]

    def _lines(self, fields: list[Field]) -> tuple[Numbers, Numbers]:
        """The variance that each leaves, and how many samples that leaves out as strays or as codes for no value."""
        samples = self._samples
        numbers, is_code = numbers_at(self._series, fields, samples.times_s, glides=self._glides)
        _, residuals, variances = lines_through(numbers, ~is_code, samples)
        is_far = ~(np.abs(residuals) <= 8 * np.sqrt(variances)[:, None] + samples.steps / 2)
        missed = (is_far & is_code).sum(axis=1) + (is_far & ~is_code).sum(axis=1).clip(max=strays_among(samples))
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

    def _whole_bits(self, comparison: Comparison, fields: list[Field]) -> Numbers:
        misfits, places = self._misfit_bits(fields), np.full(len(fields), math.inf)
        near = np.flatnonzero(misfits < misfits.min() + 3 * _SHORTLIST_BITS)
        places[near] = [self._place_bits(fields[at]) for at in near]
        rough = misfits + places
        for at in np.argsort(rough)[:10]:
            if rough[at] <= rough.min() + 2 * _SHORTLIST_BITS and fields[at] not in self._found:
                best = min((line.bits for each in self._found.values() for line in each), default=math.inf)
                self._found[fields[at]] = comparison.lines(fields[at], places[at], best, 2 * LEAD_BITS)
        return np.array([min((line.bits for line in self._found.get(each, ())), default=1e9) for each in fields])

    def _place_bits(self, field: Field) -> float:
        """What speaks against a field without any sample."""
        if field.kind == "f":
            return 0 if is_float(field, self._series.excerpt(400)) else 2 * STRAY_BITS
        # A clock only grows, and in fewer bits its seconds would soon wrap.
        is_short = self._samples.is_unbiased and field.width < 32
        return self._layout().bits_against(field) + layout_bits(field) / 2 + 8 * is_short

    def _retime(self, field: Field) -> bool:
        """Each channel of an instrument has a little delay, and either repeats the records or measures between them."""
        series, samples = self._series, self._samples.thinned(400)

        def bits(lags_s: Numbers, glides: bool) -> Numbers:
            shares = shares_left(series, field, samples.times_s + lags_s[:, None], samples.values, glides)
            return -min(self._freedom, samples.changes) / 2 * np.log2(shares)

        near_s = max(series.period_s, min(samples.spacing_s, _MAX_LAG_S))
        timings = []
        for glides, reach_s in {(False, near_s), (True, near_s), (False, max(near_s, _MAX_LAG_S))}:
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
