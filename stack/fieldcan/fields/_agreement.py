"""With which scale and bias a field gives values that were noted on another clock, and how closely.

Each line is weighed in bits: those that name it, and those that it still takes to write the values down with its help.
"""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldcan.fields._field import Field, Numbers, Records
from fieldcan.fields._places import strays_allowed
from fieldcan.fields._scaling import biases_near, common_step, is_usual, scales_near
from fieldcan.fields._series import Mask, Samples, Series, may_be_no_value, numbers_at

STRAY_BITS, FEW_LEVELS = 8, 8
PLAIN_BITS = 11
"""A scale and bias that take no more to name are seldom met by chance."""
_MOST_FREEDOM = 40
"""Errors of neighbouring samples are alike, so more samples than this do not count as more."""
_HAND_WINDOWS_S = (0.5, 2.0, 5.0)
_WINDOW_RECORDS = 8_000
_MOST_NOISE, _MOST_ODD_NOISE = 0.05, 0.03
_COARSE_STEPS = 30
_SOME_VALUES, _MANY_VALUES = 20, 50
_CUT_OFF_BITS, _UNCALIBRATED_BITS = 4, 5
_GAIN_ERROR, _ZERO_ERROR = 0.005, 0.003
"""What is usual for an instrument: a share of its reading, and of the range of its readings."""
SLIGHT = 0.005
"""Of the range of a signal. Values that differ by less count as the same."""


class Closeness(enum.IntEnum):
    """What had to be allowed for, beyond rounding."""

    EXACT = 0
    BETWEEN = 1
    """The value was taken between two records."""
    FLICKER = 2
    """It differs as much as the field does from one record to the next."""
    NEARBY = 3
    """It was noted up to some seconds early or late."""
    NOISY = 4
    """It has noise of its own."""


class Line(NamedTuple):
    """The value is `field * scale + bias`. A sample is that times `gain`, plus `shift`.

    They differ if one side cuts digits off, or if the instrument is a little out of calibration.
    """

    bits: float
    field: Field
    scale: float
    bias: float
    shift: float
    naming_bits: float
    """The part of `bits` for scale and bias."""
    gain: float = 1

    def values(self, records: Records) -> Numbers:
        """With NaN where it may say that there is no value."""
        numbers = self.field.read(records)
        numbers[may_be_no_value(self.field, numbers) & (self.field.width >= 8)] = np.nan
        return numbers * self.scale + self.bias


@dataclass(frozen=True)
class Agreement:
    """The line gives the `samples`, but for `strays` of them, each to within half of its `widths`."""

    line: Line
    closeness: Closeness
    samples: Samples
    widths: Numbers
    strays: int
    is_random: bool
    """Whether there are many differences, and they have no course of their own."""
    is_lively: bool
    """Whether the field moves enough between records to show how exact the samples' times are."""

    def differs(self, values: Numbers, others: Numbers) -> Mask:
        """Where others are more than slightly off its own values."""
        steps = max(0.501 * self.samples.steps.max(), abs(self.line.scale) / 4 * (self.line.field.kind != "f"))
        return np.asarray(
            np.abs(others - values) > max(SLIGHT * (np.fmax.reduce(values) - np.fmin.reduce(values)), steps)
        )


def strays_among(samples: Samples) -> int:
    return strays_allowed(samples.changes)


def lines_through(numbers: Numbers, used: Mask, samples: Samples) -> tuple[Numbers, Numbers, Numbers]:
    """For each row of numbers the slope, the residuals and their variance, by least squares without the strays."""
    used, strays = used.copy(), strays_among(samples)
    for is_last in (not strays, True)[: 1 + bool(strays)]:
        count = np.maximum(used.sum(axis=1, keepdims=True), 1)
        x, y = (each - np.where(used, each, 0).sum(axis=1, keepdims=True) / count for each in (numbers, samples.values))
        kept = np.where(used, x, 0)
        slopes = (kept * y).sum(axis=1) / ((kept * kept).sum(axis=1) + 1e-300)
        residuals = y - slopes[:, None] * x
        squares = np.where(used, residuals**2, 0)
        if not is_last:
            np.put_along_axis(used, np.argpartition(squares, -strays, axis=1)[:, -strays:], False, axis=1)
    return slopes, residuals, squares.sum(axis=1) / count[:, 0] + (1e-3 * samples.steps.min()) ** 2


class Comparison:
    """Holds fields against samples whose times are on the clock of the series."""

    def __init__(self, series: Series, samples: Samples, glides: bool) -> None:
        self.series, self.samples, self._glides = series, samples, glides
        times_s, values = samples.times_s, samples.values
        self._step, self._strays = float(samples.steps.min()), strays_among(samples)
        self._is_coarse = bool(np.ptp(values) < _COARSE_STEPS * samples.steps.max())
        self._stray_bits = STRAY_BITS + math.log2(1 + np.ptp(values) / self._step)
        # A value that is repeated is one observation.
        self._runs = np.flatnonzero(np.diff(values, prepend=math.nan) != 0)
        self._shares = 1 / np.repeat(*[np.diff(self._runs, append=len(values))] * 2)
        self._weight = min(max(len(self._runs) - 3, 2), _MOST_FREEDOM) / len(self._runs)
        self._spreads: dict[Field, Numbers] = {}
        at, _, self._between = series.between(times_s)
        self._sent, self._windows = series.records[at], []
        self._around = series.records[(at + np.arange(-1, 3)[:, None]).clip(0, len(series.records) - 1).ravel()]
        reaches = [(Closeness.BETWEEN, samples.blur_s), (Closeness.FLICKER, samples.blur_s + series.period_s)]
        reaches += [(Closeness.NEARBY, s) for s in _HAND_WINDOWS_S if samples.blur_s < s <= samples.spacing_s * 0.505]
        for closeness, reach_s in reaches:  # from the last record before each window to the first after it
            first, last = series.held(times_s - reach_s), series.held(times_s + reach_s) + 1
            count = min(int((last - first).max()) + 1, max(_WINDOW_RECORDS // len(first), 4))
            at = np.minimum(np.linspace(first, last, count).round().astype(np.intp), len(series.records) - 1)
            self._windows.append((closeness, series.records[at.ravel()]))

    def _read(self, field: Field) -> tuple[Numbers, Numbers, Mask, Numbers]:
        """As sent, as timed, where it may say that there is no value, and its least and most in each window."""
        [timed], [is_code] = numbers_at(self.series, [field], self.samples.times_s, glides=self._glides)
        if self._glides:  # a straight line between records would flatten every peak, like a smaller scale
            numbers = field.read(self._around).reshape(4, -1)
            before, after = np.diff(np.where(may_be_no_value(field, numbers), np.nan, numbers), 2, axis=0)
            bends = np.where(before * after > 0, 2 * before * after / (before + after), 0)
            timed = timed - bends * self._between * (1 - self._between) / 2
        bounds = []
        for _, records in self._windows:
            numbers = field.read(records).reshape(-1, len(timed))
            numbers = np.vstack([np.where(may_be_no_value(field, numbers), timed, numbers), timed])
            bounds.append([numbers.min(axis=0), numbers.max(axis=0)])
        return np.nan_to_num(field.read(self._sent)), np.nan_to_num(timed), is_code, np.nan_to_num(bounds)

    def _grain(self, field: Field, scale: float) -> float:
        """The least by which its value moves."""
        idle = next((n for n, bit in enumerate(field.bits) if bit in self.series.varying), 0)
        return 0.0 if field.kind == "f" else abs(scale) * 2.0**idle

    def _halves(self, field: Field, scale: float) -> Numbers:
        """The most that rounding explains: in a row for the reference's alone, and in one with the sender's."""
        steps, step = self.samples.steps, self._grain(field, scale)
        slack = steps * 1e-6 + np.abs(self.samples.values) * (1.2e-7 if field.type == "f32" else 1e-12)
        # On a common grid the two differ by less than the sum of their errors.
        is_coarse = self._is_coarse or float(np.ptp(self.samples.values)) < _COARSE_STEPS * step
        both = np.maximum(steps + step - common_step(step, self._step, is_coarse), steps)
        if not is_usual(scale) and not is_coarse:  # such a scale is never known exactly
            slack += steps / 8
        # On the very same grid, half a step of bias would let every value be one off.
        return np.asarray(np.array([steps, both]) / 2 + (-slack if math.isclose(step, self._step) else slack))

    def _bits(self, errors: Numbers, halves: Numbers, spreads: Numbers | float, is_code: Mask) -> Numbers:
        """To write the values down, for each row of errors. Within `halves` all are alike; beyond, ever less likely."""
        beyond = np.maximum(np.abs(errors) - halves, 0) / spreads / math.log(2)
        bits = np.fmin(np.log2(2 * (halves + spreads) / self.samples.steps) + beyond, self._stray_bits)
        strays = (bits == self._stray_bits) @ np.where(is_code, self._shares / 2, 1)
        bits[..., is_code] = bits[..., is_code].clip(max=self._stray_bits - STRAY_BITS)
        worst = np.maximum.reduceat(bits, self._runs, axis=-1)
        return np.asarray(self._weight * worst.sum(axis=-1) + STRAY_BITS * np.log2(1 + strays))

    def lines(self, field: Field, field_bits: float, most_bits: float, margin_bits: float) -> list[Line]:
        """Those within the margin of the best, and of `most_bits`."""
        samples, (sent, timed, is_code, bounds) = self.samples, self._read(field)
        if is_code.mean() > 0.75 or not np.ptp(samples.values[~is_code]) or samples.word_bits not in (0, field.width):
            return []
        [slope], [errors], _ = lines_through(timed[None], ~is_code[None], samples)
        if not 1e-13 < abs(slope) < 1e10:
            return []
        # The error of a sample may be constant, or grow with how much the field moves around it.
        moves = bounds[:, 1] - bounds[:, 0]
        usual = np.median(moves, axis=1, keepdims=True) + moves.mean(axis=1, keepdims=True) / 20 + 1e-300
        shapes = np.vstack([np.ones(len(timed)), moves / usual + 1, moves / usual + 0.1])
        halves = self._halves(field, slope)[: 1 + (self._grain(field, slope) > self._step), None]
        used = self._shares * ~is_code
        x, y = np.where(is_code, 0, timed - timed[~is_code].mean()), samples.values
        spreads = shapes * np.full((len(halves), 1, 1), np.abs(errors[~is_code]).mean() + self._step)
        # A clock that is late by part of a period looks like one with a bias.
        floor = self._step / 50 + samples.is_unbiased * abs(slope) * moves[0] / 2
        for _ in range(4):
            weights = used / (halves**2 / 3 + spreads**2 + (np.abs(errors) - halves).clip(0) ** 2 / 4)
            total = weights.sum(axis=-1, keepdims=True)
            dx, dy = (each - (weights * each).sum(axis=-1, keepdims=True) / total for each in (x, y))
            leverage = (weights * dx * dx).sum(axis=-1, keepdims=True) + 1e-300
            slopes = (weights * dx * dy).sum(axis=-1, keepdims=True) / leverage
            errors = dy - slopes * dx
            beyond = np.minimum((np.abs(errors) - halves).clip(0) / shapes, 8 * spreads / shapes)
            size = np.average(beyond, axis=-1, weights=used)[..., None]
            size = size + np.sqrt(size * np.average(halves / shapes, axis=-1, weights=used)[..., None])
            spreads = shapes * size + floor
        free = self._bits(errors, halves, spreads, is_code)
        best = np.unravel_index(np.argmin(free), free.shape)
        # No line does much better than the free one, unless it is exact.
        least_bits = field_bits + max(0, float(free[best]) - 6 - 0.5 * self._weight * len(self._runs))
        spread, weight = spreads[best], weights[best] / total[best]
        self._spreads[field] = spread
        # Few samples tell little about their own errors, so other lines may assume others.
        widened = np.array([spread, 2.5 * spread, spreads[best[0], 0]])[:, None]
        doubt, level_doubt = (float(self._weight * each[best][0]) ** -0.5 for each in (leverage, total))
        through_zero = float((weight * timed) @ y / ((weight * timed) @ timed))
        if not (1e-13 < abs(slope := float(slopes[best][0])) < 1e10 and 0 < doubt < math.inf):
            return []
        found: list[Line] = []
        for scale_bits, scale in [(1, 1)] if samples.word_bits else scales_near(slope, doubt, through_zero):
            if least_bits + scale_bits > most_bits + margin_bits:
                break
            exact, rest, half = y - scale * sent, y - scale * timed, self._halves(field, scale)
            centre, ends = float(weight @ rest), np.sort(exact[~is_code])[[self._strays, -1 - self._strays]]
            points = [centre + n * level_doubt for n in (-3, -1.5, 0, 1.5, 3)] + [float(ends.mean())]
            named = list(self._biases(field, scale, points, level_doubt))
            if len(self._runs) >= _SOME_VALUES and is_usual(scale) and not samples.is_unbiased:
                for bias, bias_bits in biases_near([], 1, scale, field).items():
                    line = Line(field_bits + float(free[best]) + 2, field, scale, bias, 0, scale_bits + bias_bits)
                    deviations = np.array([[slope / scale - 1, centre - bias], [doubt / abs(scale), level_doubt]])
                    found.append(self._uncalibrated(line, float(weight @ y), *deviations))
            if not named:
                continue
            naming, biases, shifts = np.array(named).T
            offsets = (biases + shifts)[:, None]
            bits = self._bits(rest - offsets, half[best[0]], widened, is_code).min(axis=0) + 2
            # To hit every value with the reference's very step is more than to stay within its rounding.
            is_same_grid = math.isclose(scale, self._step)
            bits = np.minimum(bits, self._bits(exact - offsets, half[0], 1e-9 * self._step, is_code) - 4 * is_same_grid)
            # A switch or a gear is sent as it is printed. A line between its levels would only excuse late samples.
            if self._is_coarse and samples.levels < FEW_LEVELS and self._grain(field, scale) > self._step / 3:
                places = (biases[:, None] + scale * np.unique(sent[~is_code])[:FEW_LEVELS]) / self._step
                bits += 4 * STRAY_BITS * np.abs(places - places.round()).max(axis=1)
            naming += scale_bits
            bits += naming + field_bits
            most_bits = min(most_bits, bits.min())
            for at in np.flatnonzero(bits <= most_bits + margin_bits):
                found.append(Line(float(bits[at]), field, scale, *map(float, (biases[at], shifts[at], naming[at]))))
        return found

    def _uncalibrated(self, line: Line, level: float, deviations: Numbers, doubts: Numbers) -> Line:
        """As an instrument with errors of its own reads it, from how slope and `level` deviate from the line's."""
        spreads = np.array([doubts[0], math.hypot(doubts[1], _ZERO_ERROR * np.ptp(self.samples.values))])
        levers, misses = np.array([1, level]) / spreads, deviations / spreads
        error = float(levers @ misses / (precision := _GAIN_ERROR**-2 + levers @ levers))
        squares = (error / _GAIN_ERROR) ** 2 + ((misses - error * levers) ** 2).sum()
        bits = np.log2(_GAIN_ERROR * precision**0.5 * spreads[1] / doubts[1]) + squares / math.log(4)
        bits += line.bits + line.naming_bits + _UNCALIBRATED_BITS
        return line._replace(bits=float(bits), gain=1 + error, shift=float(deviations[1] - error * level))

    def _biases(self, field: Field, scale: float, points: list[float], doubt: float) -> Iterator[tuple[float, ...]]:
        """The bits, bias and shift of each that comes near the points."""
        step, slight = self._grain(field, scale), SLIGHT * float(np.ptp(self.samples.values))
        for shift in {0, step / 2 * (step > self._step) - self._step / 2 * (step < self._step)}:
            near = [] if shift else points
            for bias, bits in biases_near([*near, points[2] - shift], doubt, scale, field).items():
                is_barred = bias and (self.samples.is_unbiased or self.samples.word_bits)
                if abs(bias + shift - points[2]) < 6 * doubt + self._step + step and not is_barred:
                    yield bits + _CUT_OFF_BITS * bool(shift) + STRAY_BITS * (0 < abs(bias) < slight), bias, shift

    def agreement(self, line: Line) -> Agreement | None:
        """The closest way in which the line gives the samples, if there is one."""
        field, scale, samples = line.field, line.scale * line.gain, self.samples
        sent, timed, is_code, bounds = self._read(field)
        rest, halves = samples.values - line.bias * line.gain - line.shift, self._halves(field, line.scale)
        errors = rest - scale * timed
        noise = math.sqrt(np.sort(errors[~is_code] ** 2)[: -self._strays or None].mean())
        kept = ~is_code | (np.abs(errors) <= 4 * noise + halves[0])
        tries = [(Closeness.EXACT, scale * sent, halves[0])]
        for (closeness, _), (low, high) in zip(self._windows, bounds, strict=True):
            tries.append((closeness, scale * (low + high) / 2, halves[1] + abs(scale) * (high - low) / 2))
        # Among few steps, flicker would excuse a neighbouring class.
        is_classes = bool(samples.word_bits) or (self._is_coarse and abs(scale) > self._step / 3 and field.kind != "f")
        moves, is_even = abs(scale) * (bounds[0, 1] - bounds[0, 0]), not _has_a_course(errors[kept])
        if is_classes or noise**2 > 1.5 * np.mean(moves**2):
            del tries[2]
        elif is_even:
            tries.append((Closeness.FLICKER, scale * timed, halves[0] + 5 * noise))
        # Noise is what neither rounding nor the time between two records explains.
        _, middle, half = tries[1]
        excess, noise = (np.abs(rest - middle) - half).clip(0)[kept], 1.5 * float(np.median(np.abs(errors[kept])))
        is_white, is_many = not _has_a_course(excess * np.sign(rest - middle)[kept]), len(self._runs) >= _MANY_VALUES
        # An instrument's filter leaves a course, which does no harm while it is slight.
        is_plain, slight = line.naming_bits <= PLAIN_BITS + 3, SLIGHT * float(np.ptp(samples.values))
        is_slight = is_plain and is_many and np.sort(excess**2)[: -self._strays or None].mean() <= slight**2
        if not is_classes and noise <= _MOST_NOISE * samples.values.std() + halves[1].min() and (is_white or is_slight):
            tries.append((Closeness.NOISY, middle, half + 4 * max(noise, slight * is_slight)))
        spreads, is_lively = self._spreads[field], bool(np.mean(moves > 1.5 * samples.steps) > 0.2)
        likely = (halves[1] + spreads) * np.exp(((np.abs(errors) - halves[1]) / spreads).clip(0, 5))
        for closeness, middle, half in sorted(tries, key=lambda each: each[0]):
            strays = int(np.count_nonzero(kept & ~(np.abs(rest - middle) <= half)))
            is_steady = is_white if closeness == Closeness.NOISY else is_even or closeness == Closeness.EXACT
            # With any scale and bias, a like quantity can be bent into a wide allowance.
            is_close = noise <= _MOST_ODD_NOISE * samples.values.std() + halves[1].max()
            is_close &= is_usual(line.scale) or closeness <= Closeness.FLICKER or (is_steady and is_many)
            if strays <= self._strays and (is_close or (is_plain and is_steady)):
                widths = 2 * np.minimum(half, likely)[kept]
                return Agreement(line, closeness, samples.take(kept), widths, strays, is_steady and is_many, is_lively)
        return None


def _has_a_course(errors: Numbers) -> bool:
    """Noise shrinks when neighbours are averaged, and a drift does not."""
    errors = errors.clip(*np.array([-3, 3]) * errors.std())  # a stray would hide it
    for size in (2, 8, 32):
        if (blocks := len(errors) // size) >= 4:
            means = errors[: blocks * size].reshape(blocks, size).mean(axis=1)
            if size * (means**2).mean() > (errors**2).mean() * (1.1 + 3 * math.sqrt(2 * (1 - 1 / size) / blocks)):
                return True
    return False
