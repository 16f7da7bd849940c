"""Finding a LubCos's columns in its memory, from the live values of one moment or more.

Each series gets bits for each column that it may be: from its form, from running on into the live value, and from its
relations with the others. Most of that depends on which series is the temperature and on what has happened to the oil,
so each such case is weighed, with all columns placed at once. One is served if every good choice reads it alike.
"""

import math
from collections import defaultdict
from functools import cache
from itertools import pairwise, product

import numpy as np

from fieldcan.fields import Fit
from oilgate.history._sample import Found, Numbers
from oilgate.history.proof._choosing import Option, totals
from oilgate.history.proof._habits import AT_40, CHANGES, HABITS, NO_CHANGE, OF_THE_MACHINE, REFERENCE_C, Change
from oilgate.history.proof._relations import age_bits, alike_bits, board_bits, mean_bits, pair_bits
from oilgate.history.proof._series import Column, Series, Timeline, bell
from oilgate.models._model import Model

_LEAD_BITS, _PAIR_BITS, _NEXT_BITS, _ORDER_BITS = 7, 16, 3, 4
_MOST_LEADERS, _MOST_SERIES, _FEWEST_IN_ORDER = 12, 5, 4
_FEW_RECORDS = 50
_FOLLOWERS = ("PCBT", "RH", "P", "C")
_ORDER = ("T", "P", "P40", "C", "C40", "RH", "TMean", "PCBT", "RULT", "RULLG", "RUL", "APP40", "APC40", "AP", "OAge")
"""The manual's, in which both its lists agree."""

_Case = tuple[Change, list[list[Option]]]


class Condition:
    """`is_new` says, after `find`, that the oil was changed after the last record that has live values."""

    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._line, self._places, self.is_new = timeline, timeline.places, False
        self._columns = {name: Column(timeline, model.quantities[name]) for name in HABITS if name in model.quantities}
        t, ages = self._columns["T"], self._columns["OAge"]
        time_end = (self._places.starts + self._places.widths)[timeline.time.row] // 8
        t.bits += [_NEXT_BITS * _is_next(time_end, each) for each in t.series]  # as in the manual
        keeping = [age_bits(timeline, each) for each in ages.series]
        self._age = next((each for each, bits in zip(ages.series, keeping, strict=True) if bits > _LEAD_BITS), None)
        ages.bits += keeping
        self._live: dict[object, Numbers] = {}
        self._kindred: dict[object, float] = {}
        self._pair_bits = cache(pair_bits)

    def find(self) -> dict[str, Found]:
        """The columns that are proved."""
        changes = CHANGES if self._line.may_be_new.any() else (NO_CHANGE,)
        leaders = self._leaders(changes[-1])
        cases = [(change, self._groups(*leader, change)) for change, leader in product(changes, leaders)]
        proved, change = self._proved(cases, {})
        ordered = {name: proved[name][0] for name in _ORDER if len(proved.get(name, ())) == 1}
        if len(ordered) >= _FEWEST_IN_ORDER and all(a.start < b.start for a, b in pairwise(ordered.values())):
            proved, change = self._proved(cases, ordered)
        self.is_new = change.is_new and bool(self._line.may_be_new.all())
        unfounded = [at_40 for at_40, name in AT_40.items() if self.is_new and name not in proved]
        return {name: Found(_fits(each), self._basis(name)) for name, each in proved.items() if name not in unfounded}

    def _proved(self, cases: list[_Case], ordered: dict[str, Series]) -> tuple[dict[str, list[Series]], Change]:
        """The columns that every good choice has, and reads alike on most records; and the likeliest change."""
        if ordered:
            cases = [(change, [[_in_order(o, ordered) for o in group] for group in groups]) for change, groups in cases]
        # Few records show the relations poorly, and then only watching makes up for them.
        lead_bits = _LEAD_BITS + 4 * (len(self._line.times_h) < _FEW_RECORDS and self._line.is_close.sum() < 3)
        bounds = [change.bits + sum(max(each.bits for each in group) for group in groups) for change, groups in cases]
        scored, best_bits = list[tuple[float, Option, Change]](), -math.inf
        for n in np.argsort(bounds)[::-1]:
            change, groups = cases[n]
            if bounds[n] > best_bits - lead_bits:
                scored += [(bits + change.bits, option, change) for bits, option in totals(groups)]
                best_bits = max(bits for bits, _, _ in scored)
        scored = sorted((each for each in scored if each[0] > best_bits - lead_bits), key=lambda each: -each[0])
        rivals = defaultdict[str, dict[Series | None, None]](dict)
        for _, option, _ in scored:
            for name, series in option.series.items():
                rivals[name][series] = None
        present = {name: list(filter(None, each)) for name, each in rivals.items() if None not in each}
        shares = {name: np.isfinite(self._places.agreed(_fits(each))).mean() for name, each in present.items()}
        return {name: each for name, each in present.items() if shares[name] > 0.5}, scored[0][2]

    def _basis(self, name: str) -> str:
        if self.is_new and name not in OF_THE_MACHINE:
            return "the oil is new since the last record, but only this place behaves as it should"
        count = len(self._line.seen)
        return "it runs on into the live value" + f" after {count} records" * (count > 1) + ", as no other place does"

    def _leaders(self, change: Change) -> list[tuple[str, Series | None]]:
        """The likeliest for T. For a record that lacks T, also those for PCBT, and none at all."""
        scored: list[tuple[float, str, Series | None]] = [(self._columns["T"].habit.absent_bits, "T", None)]
        for name in ("T", "PCBT"):
            column = self._columns[name]
            bits = column.bits + column.live_bits(None, change) - 5 * (name != "T")
            # With all its forms, so that an odd scale stays a rival of a plain one.
            starts = list(dict.fromkeys(column.series[n].start for n in np.argsort(-bits)))[: 10 if name == "T" else 2]
            others = [self._columns[other] for other in _FOLLOWERS if other != name]
            for t, own in zip(column.series, bits, strict=True):
                if t.start in starts and own > bits.max() - 24:
                    each_best = ((o.bits.clip(None, 0) + self._following_bits(o, t)).max(initial=0) for o in others)
                    scored.append((own + sum(each_best), name, t))
        scored.sort(key=lambda each: -each[0])
        leaders = [(name, t) for bits, name, t in scored[:_MOST_LEADERS] if bits > scored[0][0] - 2 * _LEAD_BITS]
        return list(dict.fromkeys((*leaders, ("T", None))))

    def _following_bits(self, column: Column, t: Series) -> Numbers:
        """Warm oil is drier, conducts better and warms the electronics."""
        (slopes, rests, _), habit = column.following(t), column.habit
        least, most = habit.slopes or (0, 0)
        bits = np.where((least < slopes) & (slopes < most), habit.following_bits, -8)
        # It may be lost in the noise where the temperature hardly moves.
        would_show = (least + most) / 4 * t.move
        # Near 20 °C or on new oil, RH20 meets the live RH just as well.
        is_rh20 = column.name == "RH" and (abs(t.values[-1] - 20) < 10 or self._line.may_be_new.all())
        bits = np.where(slopes == 0, -3 * (abs(would_show) > rests) * (len(t.values) > 40) - 4 * is_rh20, bits)
        return np.where((column.starts < t.end) & (t.start < column.ends), -math.inf, bits)

    def _groups(self, leader: str, t: Series | None, change: Change) -> list[list[Option]]:
        """The options of one case. Those of a group exclude each other."""
        groups: list[list[Option]] = []
        for name, column in self._columns.items():
            absent = Option(column.habit.absent_bits, 0, {name: None})
            if name == leader and t:
                bits = (column.bits + column.live_bits(None, change))[column.series.index(t)]
                groups.insert(0, [Option(bits, _mask(t), {name: t})])
            elif name == "T":
                groups.append([absent._replace(bits=absent.bits - 3 * bool(t))])
            elif name in AT_40:
                ones, others = (self._options(each, leader, t, change, _PAIR_BITS) for each in (AT_40[name], name))
                pairs = [
                    self._pair(one, other, leader, t, change)
                    for one in ones
                    for other in self._partners(one, others, t)
                ]
                groups.append([each for each in pairs if each.bits >= pairs[-1].bits - _LEAD_BITS])
            elif name not in AT_40.values():
                groups.append(self._options(name, leader, t, change))
        return groups

    def _options(self, name: str, leader: str, t: Series | None, change: Change, spare_bits: float = 0) -> list[Option]:
        """The last is the column's absence. Those that are worse cannot change what is served, and are left out."""
        column = self._columns[name]
        if (case := (name, change.bits, change.is_new, (leader, t) if column.habit.jump else None)) not in self._live:
            self._live[case] = column.live_bits(t, change, leader)
        bits, absent_bits = column.bits + self._live[case], column.habit.absent_bits
        if t and name in _FOLLOWERS:
            bits += self._following_bits(column, t)
        if t and name in ("PCBT", "TMean"):
            bits += [alike_bits(each, t) for each in column.series]
            for n in np.flatnonzero(bits > absent_bits - 12):
                if (key := (column.series[n], t)) not in self._kindred:
                    self._kindred[key] = board_bits(*key) if name == "PCBT" else mean_bits(self._line, *key, self._age)
                bits[n] += self._kindred[key]
        best_bits = bits.max(initial=0)
        likely = [n for n in np.argsort(-bits) if bits[n] > max(absent_bits, best_bits - 8) - spare_bits - 4]
        chosen = [n for n in likely if not (t and _mask(column.series[n]) & _mask(t))]
        chosen = chosen if name in AT_40 else chosen[:_MOST_SERIES]
        options = [Option(bits[n], _mask(column.series[n]), {name: column.series[n]}) for n in chosen]
        return [*options, Option(absent_bits, 0, {name: None})]

    def _partners(self, one: Option, others: list[Option], t: Series | None) -> list[Option]:
        """The likeliest at 40 °C for a measured one, by what is quickly seen; and then none."""
        ((name, measured),), scored = one.series.items(), []
        column = self._columns[name]
        slope = column.following(t)[0][column.series.index(measured)] if measured else 0
        for other in others[:-1]:
            (at_40,), bits = other.series.values(), other.bits
            if measured and at_40:
                off = math.log(measured.mean / at_40.mean) - slope * (t.mean - REFERENCE_C if t else 0)
                bits += alike_bits(at_40, measured) - (2 * off / column.habit.jump) ** 2 + 3 * bool(at_40.move)
            if not one.taken & other.taken and bits > -_PAIR_BITS:
                scored.append((bits, other))
        return [
            other for _, other in sorted(scored, key=lambda each: -each[0])[: _MOST_SERIES if measured else None]
        ] + others[-1:]

    def _pair(self, one: Option, other: Option, leader: str, t: Series | None, change: Change) -> Option:
        ((name, measured),), (at_40,), bits = one.series.items(), other.series.values(), one.bits + other.bits
        if measured and at_40:
            together_bits, crossing_bits = self._pair_bits(name, measured, at_40, t)
            bits += together_bits + crossing_bits * (leader == "T") + alike_bits(at_40, measured)
            # Whatever meets the live value at 40 °C is near the measured one anyway.
            bits += _NEXT_BITS * _is_next(measured.end, at_40) - min(max(other.bits - at_40.bits, 0), 4)
        elif at_40 and change.jumps:  # alone, it meets the live value as the measured one would
            (mean, spread), live = change.jumps[name], self._line.live(name + "40")[-1] or self._line.live(name)[-1]
            bits += np.nan_to_num(np.log2(5 * bell(np.log(live / at_40.values[-1]) - mean, 2 * spread) + 1e-3)) + 1
        return Option(bits, one.taken | other.taken, {**one.series, **other.series})


def _mask(series: Series) -> int:
    return (1 << series.end) - (1 << series.start)


def _is_next(end: int, series: Series) -> bool:
    """But for padding, and for high bytes that were zero throughout."""
    return 0 <= series.start - end < 4


def _in_order(option: Option, ordered: dict[str, Series]) -> Option:
    """Where the proved columns stand in the manual's order, the others are likely to."""
    bits = option.bits
    for name, series in option.series.items():
        if series and name in _ORDER:
            others = [(each.start, _ORDER.index(other)) for other, each in ordered.items() if other != name]
            is_in = all((start < series.start) == (n < _ORDER.index(name)) for start, n in others)
            bits += _ORDER_BITS / 2 if is_in else -_ORDER_BITS
    return option._replace(bits=bits)


def _fits(rivals: list[Series]) -> list[Fit]:
    return list(dict.fromkeys(fit for series in rivals for fit in series.fits))
