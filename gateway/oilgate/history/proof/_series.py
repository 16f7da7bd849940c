"""A LubCos's places as series over time: how each goes with a temperature, and runs on into a live value."""

import math
from dataclasses import dataclass

import numpy as np

from fieldcan.fields import Fit, strays_allowed
from oilgate.history._sample import Numbers, Rows, Sample
from oilgate.history.proof._habits import AT_40, HABITS, ODD_BITS, OF_THE_MACHINE, Change, forms
from oilgate.history.proof._splitting import whole_numbers
from oilgate.history.proof._time import Sighting, precision_h
from oilgate.models._quantity import Quantity

FEWEST_STEPS = 6
_LATEST_SIGHTINGS, _HOPELESS_BITS, _CONVINCING_BITS = 24, 8, 4
_NEXT_PERIODS, _MANY, _MOST_FITS = 1.5, 24, 500
_NEW_OIL_H = 3


@dataclass(eq=False)
class Series:
    """Overlapping places that read alike throughout the sample."""

    fits: list[Fit]
    values: Numbers  # oldest first; NaN where it has none
    step: float  # of the stored number, in the column's unit
    bits: float  # what its form and place say for it
    form_bits: float  # of those, what its scale and bias have cost
    forms: set[tuple[str, float, float]]
    start: int
    end: int  # of the bytes that all its fits have

    def __post_init__(self) -> None:
        known = self.values[~np.isnan(self.values)]
        self.mean, self.move = known.sum() / len(known), np.abs(np.diff(known)).sum() / len(known)


def can_tell(times_h: Numbers, period_h: float, sightings: list[Sighting]) -> bool:
    """Live values from later than a record say little until the steps from record to record are known."""
    has_steps = (np.diff(np.sort(times_h)) <= _NEXT_PERIODS * period_h).sum() > FEWEST_STEPS
    return any(each.is_close or has_steps for each in sightings)


def bell(misses: Numbers | float, width: Numbers | float) -> Numbers:
    """The normal density."""
    return np.asarray(np.exp(-0.5 * (misses / width) ** 2) / (2.5 * width))


class Timeline:
    """The records in the order of their times. A `seen` one has live values from `ages_h` after it was saved."""

    def __init__(self, places: Sample, time: Fit, period_h: float, sightings: list[Sighting]) -> None:
        self.places, self.time, times_h = places, time, places.values(time)
        self._order = np.argsort(times_h)[: int(np.isfinite(times_h).sum())]
        self.times_h = times_h[self._order]
        self.time_step_h = precision_h(places, time, float(self.times_h[-1]))
        self.is_next = np.diff(self.times_h) <= _NEXT_PERIODS * period_h
        """For each step, whether no record lies between."""
        sightings = sorted(sightings, key=lambda each: times_h[each.record])[-_LATEST_SIGHTINGS:]
        self.seen = np.argsort(np.argsort(times_h))[[each.record for each in sightings]]
        self.is_close = np.array([each.is_close for each in sightings])
        self._moments = [
            min(each.moments, key=lambda live: abs(float(live["Time"] or 0) - times_h[each.record]))
            for each in sightings
        ]
        self.ages_h = self.live("Time") - self.times_h[self.seen]
        self.may_be_new = (self.live("OAge") <= self.ages_h + _NEW_OIL_H) & ~self.is_close
        """Where the oil may have been changed between the record and its live values."""
        self.whole = whole_numbers(places, self._order)
        """The places that look like one number each, and the bits against that."""
        self._rows = np.array(list(self.whole), np.intp)
        self._outlines = np.array([self._outline(row) for row in self.whole]).reshape(-1, 6).T

    def live(self, name: str) -> Numbers:
        """For each seen record; NaN where there is none."""
        numbers = [live.get(name) for live in self._moments]
        return np.array([n if isinstance(n, int | float) else math.nan for n in numbers], np.float64)

    def candidates(self, quantity: Quantity) -> list[Series]:
        """Those that keep to the column's range and pace, the plainest first."""
        places, name, habit, live = self.places, quantity.name, HABITS[quantity.name], self.live(quantity.name)
        rows, (least, most, usual, pace, trend, unrest), kinds = self._rows, self._outlines, places.types[self._rows]
        is_narrow, is_unsigned = np.isin(kinds, ("u8", "s8")), np.isin(kinds, ("u16", "u32"))
        is_integer, has_many = (places.steps[rows] == 1) & (kinds != "text"), len(self._order) > _MANY
        doubts = np.array(list(self.whole.values()))
        if habit.jump and name not in AT_40:  # what is measured goes up and down, and is more than noise
            doubts += 6 * np.isnan(trend) * has_many + 7 * (abs(trend) > 0.9)
            doubts += 4 * (unrest > 1.05) * (name not in AT_40.values())
        else:  # padding is constant, and a remaining life only falls
            doubts += 2 * (least == most) * has_many + 7 * (trend < -0.9) * (name in AT_40)
        ranked = []
        for of_integer, scale, bias, form_bits in forms(quantity):
            low, high, level = (each * float(scale) + float(bias) for each in (least, most, usual))
            bits = -form_bits - doubts - 4 * ((high < habit.usual[0]) | (level > habit.usual[1]))
            bits -= 4 * (high < 15) * (name == "T")
            suits = (is_integer == of_integer) & (low >= habit.low) & (high <= habit.high) & (high >= habit.reaches)
            suits &= (least < most) | (form_bits < 4)
            suits &= ~is_narrow | (256 * float(scale) > habit.high / 2)
            suits &= habit.level(level + pace * float(scale)) - habit.level(level) <= habit.move
            # Were it unsigned, a frost that the sample lacks would read as thousands of degrees.
            suits &= (doubts < _HOPELESS_BITS) & ~(is_unsigned & (habit.low < 0 and not bias))
            # An odd form is worth its cost only near a live value, and so is a column that shows in nothing else.
            if form_bits >= ODD_BITS or habit.absent_bits > 3 or name == "OAge":
                is_near = ((0.9 * low[:, None] - 1 <= live) & (live <= 1.1 * high[:, None] + 1)).any(axis=1)
                suits &= is_near | ((trend > 0.9) & (name == "OAge"))
            ranked += [(bits[n], form_bits, Fit(int(rows[n]), scale, bias)) for n in np.flatnonzero(suits)]
        found: dict[object, Series] = {}
        for bits, form_bits, fit in sorted(ranked, key=lambda each: -each[0])[:_MOST_FITS]:
            field, values = places.fields[fit.row], places.values(fit)[self._order]
            values[~((values >= habit.low) & (values <= habit.high))] = np.nan
            bits -= 8 * (name == "RH" and (values == 0).mean() > 0.02)  # no oil is dry, but an ageing rests at 0
            start, end = field.start // 8, (field.start + field.width) // 8
            new = Series([], values, places.steps[fit.row] * float(fit.scale), bits, form_bits, set(), start, end)
            series = found.setdefault((end if places.is_big[self.time.row] else start, values.tobytes()), new)
            series.fits.append(fit)
            series.forms.add((str(places.types[fit.row]), float(fit.scale), float(fit.bias)))
            series.start, series.end = max(series.start, start), min(series.end, end)
        return list(found.values())

    def _outline(self, row: int) -> tuple[float, ...]:
        """Its least, most and usual number; its usual move, how evenly they go up, and their size by its spread."""
        stored = self.places.numbers[row, self._order]
        given = np.sort(stored[(stored != 0) & np.isfinite(stored)])  # a sensor may save 0 or NaN while it learns
        is_erased = not given.size or given[0] == given[-1] in (-1, 2.0 ** self.places.widths[row] - 1)
        if len(given) < min(len(stored) / 4, FEWEST_STEPS) or is_erased:
            return (math.nan,) * 6
        strays, signed = min(strays_allowed(len(stored)), (len(given) - 1) // 2), np.nan_to_num(np.diff(stored))
        moves = np.sort(np.abs(signed[self.is_next]))
        pace = moves[len(moves) // 2] - self.places.steps[row] if len(moves) >= FEWEST_STEPS else 0
        signed = signed[np.argsort(np.abs(signed))[:-3]]  # but for oil changes
        trend = np.sign(signed[signed != 0]).mean() if np.count_nonzero(signed) >= FEWEST_STEPS else math.nan
        least_move = moves[moves > 0][:1].sum()
        trend *= moves[:-3].sum() <= 2 * (max(pace, 0) + 2 * least_move) * len(moves)  # unlike warming up
        unrest = np.abs(signed).sum() / len(signed) / np.std(given)
        return given[strays], given[-1 - strays], given[len(given) // 2], max(pace, 0), trend, unrest


class Column:
    """All the series that may be one column. Results have an element for each."""

    def __init__(self, line: Timeline, quantity: Quantity) -> None:
        self.name, self.habit, self.series = quantity.name, HABITS[quantity.name], line.candidates(quantity)
        self.bits = np.array([each.bits for each in self.series])
        self._line, self._quantity, self._live = line, quantity, line.live(quantity.name)
        self.starts, self.ends = np.array([(each.start, each.end) for each in self.series]).reshape(-1, 2).T
        self._steps = np.array([each.step for each in self.series])[:, None]
        self._seen = self._levels(line.seen)
        self._followings: dict[int | None, tuple[Numbers, Numbers, Numbers]] = {}

    def _levels(self, records: Rows | slice) -> Numbers:
        shape = len(self.series), len(self._line.times_h[records])
        return self.habit.level(np.array([each.values[records] for each in self.series]).reshape(shape))

    def following(self, t: Series | None) -> tuple[Numbers, Numbers, Numbers]:
        """The slopes per kelvin, 0 where chance could give them; and the mean size of what they leave of the moves.

        Then that size from record to record: the usual, a large and a rare one, and those before the seen records.
        """
        row, scale = (t.fits[0].row, float(t.fits[0].scale)) if t and self.habit.slopes else (None, 1)
        if row not in self._followings:  # it is the same in any scale
            self._followings[row] = self._follow(None if row is None or t is None else t.values / scale)
        slopes, rests, sizes = self._followings[row]
        return slopes / scale, rests, sizes

    def _follow(self, leader: Numbers | None) -> tuple[Numbers, Numbers, Numbers]:
        line, moves = self._line, np.diff(levels := self._levels(slice(None)))
        slopes = rests = np.zeros(len(moves))
        if self.name == "OAge":
            moves = np.abs(moves - np.diff(line.times_h)).clip(None, 1)
        elif leader is not None and len(leader) > FEWEST_STEPS:
            slopes, rests = _slopes(levels, leader)
            moves = moves - slopes[:, None] * np.diff(leader)
        sizes = np.nan_to_num(np.abs(moves))
        if (count := int(line.is_next.sum())) >= FEWEST_STEPS:
            usual = np.sort(sizes[:, line.is_next])[:, (np.array((0.5, 0.85, 0.97)) * count).astype(int)]
        else:
            usual = np.outer(sizes.max(axis=1, initial=self.habit.move / 10), (0.5, 1, 3))
        latest = np.column_stack((np.zeros(len(moves)), sizes * line.is_next))[:, line.seen]
        return slopes, rests, np.column_stack((usual, latest))

    def live_bits(self, t: Series | None, change: Change, leader: str = "T") -> Numbers:
        """How much likelier the live values are as a series' next ones than as those of something else."""
        line, habit, live, resolution = self._line, self.habit, self._live, self._quantity.scale
        slopes, _, sizes = self.following(t)
        warmer_k = np.nan_to_num(line.live(leader) - t.values[line.seen]) if t else 0 * line.ages_h
        shifts = np.outer(slopes, warmer_k) + line.ages_h * (self.name == "OAge")
        misses = habit.level(live) - self._seen - shifts
        rounding = 0.5 * (resolution + self._steps) / (1 if habit.log_from is None else live + habit.log_from)
        nearness = np.where(line.is_close & (not habit.jump), 0.1, 1)  # nothing moves a slow one within seconds
        (usual, large, rare), latest = sizes.T[:3, :, None] * nearness, sizes[:, 3:] * nearness
        # The compensation leaves a little of what the temperature does.
        shifts = np.abs(warmer_k * habit.jump / 20 if self.name in AT_40 else shifts)
        widths = (
            rounding / 6 + (0.7 * usual + 0.02 * shifts) * ~line.is_close,
            rounding / 6 + 0.7 * np.maximum(large, latest) + 0.07 * shifts,
            rounding / 2 + np.maximum(rare, latest) + 0.2 * shifts,
        )
        shares = (0.45 + 0.3 * line.is_close, 0.4 - 0.2 * line.is_close, 0.15 - 0.1 * line.is_close)
        beyond = (np.abs(misses) - rounding).clip(0)  # rounding has no tail, in which another slow number could lie
        runs_on = sum(s * np.exp(-beyond / w) / (2 * (w + rounding)) for s, w in zip(shares, widths, strict=True))
        by_chance = 1 / (3 * np.maximum(np.abs(live), 30 * resolution)) if habit.log_from is None else 1 / 5
        by_chance = 1 / 130 if self._quantity.unit == "°C" else by_chance
        jumps = 0.9 * bell(misses, habit.jump) + 0.1 * by_chance if habit.jump else by_chance
        likelihood, is_new = runs_on + jumps * 2**-habit.jump_bits, line.may_be_new & change.is_new
        if self.name in change.jumps:
            mean, spread = change.jumps[self.name]
            likelihood = np.where(is_new, bell(misses - mean, spread + rounding + 0.1 * shifts), likelihood)
        elif self.name == "PCBT" and t:  # it jumps only if the oil's temperature does
            likelihood = np.where(is_new, (likelihood + bell(misses, 0.4 * abs(warmer_k) + rounding)) / 2, likelihood)
        elif self.name in OF_THE_MACHINE:
            likelihood = np.where(is_new, (runs_on + jumps) / 2, likelihood)
        elif not habit.slopes:  # it starts anew. One at 40 °C jumps as the measured one does, which is counted there.
            likelihood = np.where(is_new, by_chance, likelihood)
        bits = np.log2(likelihood / by_chance + 1e-6)
        bits = np.where(live == 0, np.minimum(bits, 0), bits)  # as padding is
        bits[np.isnan(misses) & np.isfinite(live) & (live != 0) & ~is_new] = -habit.jump_bits
        if self.name in AT_40:  # while it learns an oil, a sensor may have 0 for it
            bits = np.where(live == 0, np.where(np.isnan(self._seen), 2, -6) * ~is_new, bits)
        bits = np.nan_to_num(bits)
        # A value that has hardly moved tells nothing new, and the odd moment must not undo what the others show.
        _, firsts = np.unique(np.round(np.nan_to_num(live) / (2 * resolution)), return_index=True)
        good, bad = np.sort(bits[:, firsts].clip(0))[:, ::-1], np.sort(bits.clip(None, 0))
        bad[good[:, 0] > _CONVINCING_BITS, : (len(live) + 2) // 4] = 0
        return np.asarray(good @ (1 / np.arange(1, len(firsts) + 1)) + bad.sum(axis=1))


def _slopes(levels: Numbers, leader: Numbers) -> tuple[Numbers, Numbers]:
    """Of the moves over a few records, so that neither drift nor noise hides them. An oil change must not bend them."""
    lag = min(1 + len(leader) // 100, 3)
    moves, leads = np.nan_to_num(levels[:, lag:] - levels[:, :-lag]), np.nan_to_num(leader[lag:] - leader[:-lag])
    weights = np.ones_like(moves)
    for _ in range(3):
        slopes = np.nan_to_num((weights * moves) @ leads / (weights @ leads**2))
        rests = np.abs(moves - np.outer(slopes, leads))
        usual = (weights * rests).sum(axis=1) / weights.sum(axis=1) + 1e-9
        weights = 1 / (1 + np.square(np.square(rests / (3 * usual[:, None]))))
    # By signs, since one coincidence, such as a cold start on new oil, shows nothing.
    signs, pulls = np.sign(moves), np.sign(leads) * np.sqrt(np.abs(leads))
    votes = (signs - signs.mean(axis=1, keepdims=True)) * (pulls - pulls.mean())
    is_real = np.sign(slopes) * votes.sum(axis=1) > (2.5 + 0.5 * lag) * np.sqrt((votes**2).sum(axis=1))
    return slopes * is_real, usual
