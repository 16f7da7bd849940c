"""Finding a LubCos's columns in its memory, from the live values of one moment or more.

A column's series runs on into its live value, within its own steps from record to record. What goes with the oil's
temperature is expected where the records' own slope takes it, so no formula is assumed. How a series behaves adds some
bits or takes some. Then all columns are placed at once, and one is served if every good choice reads it alike.
"""

import math
from collections import defaultdict
from functools import cache, partial
from itertools import product

import numpy as np

from fieldcan.fields import Fit
from oilgate.history._sample import Found, Numbers, Sample
from oilgate.history.proof._choosing import Option, totals
from oilgate.history.proof._series import AT_40, FEWEST_STEPS, Flags, Habit, Series, Timeline, following
from oilgate.models._model import Model

REFERENCE_C = 40
_LEAD_BITS, _PAIR_BITS, _TRUST_BITS, _ORDER_BITS = 7, 14, 5, 3
_MOST_TEMPERATURES, _MOST_SERIES = 3, 7
_SIGNS = {"PCBT": 1, "C": 1, "RH": -1, "P": -1}
"""Which way they mostly go as the oil warms."""
_HABITS = {
    "T": Habit(-45, 160, 5, 3, 20, 4, -4),
    "PCBT": Habit(-45, 160, 5, 3, 12, 7, 0),
    "RH": Habit(0, 110, 2, 0.15, 0.55, 8, -2, log_from=1),
    "P": Habit(1, 8, 1, 0.01, 0.1, 13, -1),
    "P40": Habit(1, 8, 1, 0.004, 0.1, 13, 0),
    "C": Habit(1, 7e6, 50, 0.15, 0.55, 10, -2, log_from=50),
    "C40": Habit(1, 7e6, 50, 0.03, 0.55, 10, 2, log_from=50),
    "TMean": Habit(-45, 160, 5, 0.3, 0, 14, 2),
    "OAge": Habit(0, 1e6, 1, 0.5, 0, 14, 2),
    "L": Habit(0, 125, 5, 2, 20, 6, 4),
    **dict.fromkeys(("RUL", "RULT", "RULLG"), Habit(0, 1e6, 1, 5, 0, 10, 4)),
    **dict.fromkeys(("AP", "APP40", "APC40"), Habit(0, 1000, 0.5, 0.3, 0, 10, 4)),
}
_BY_TEMPERATURE = ("PCBT", "RH", "P", "P40", "C", "C40", "TMean", "L")
_OF_THE_MACHINE = ("T", "PCBT", "L")
_UNSCALED = {("f32", 1, 0), ("f64", 1, 0), ("text", 1, 0)}
_PLAIN_CONDUCTIVITIES = _UNSCALED | {("u16", 100, 0), ("s16", 100, 0)}


class Condition:
    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._quantities, self._line, self._places = model.quantities, timeline, timeline.places
        self._moves, self._live_bits = dict[str, Numbers](), dict[object, float]()
        self._mask, self._forms = cache(partial(_mask_of, self._places)), cache(partial(_forms_of, self._places))
        self._is_new = (timeline.live("OAge") <= timeline.ages_h + 1) & ~timeline.is_close
        self._series = {"OAge": self._candidates("OAge")}
        # A young oil is no new one if the record has its age already.
        for series in self._series["OAge"] if self._is_new.any() else ():
            if series.bits >= -1 and self._age_bits(series) > 0:
                self._is_new &= ~(np.abs(series.values[timeline.seen] - timeline.live("OAge")) <= 1.5)
        self.is_new = bool(self._is_new.all())
        """The oil was changed after the last record that has live values."""
        self._series |= {name: self._candidates(name) for name in _HABITS if name != "OAge"}

    def find(self) -> dict[str, Found]:
        steady = [self._options(name, None) for name in _HABITS if name not in ("T", *_BY_TEMPERATURE)]
        oils, without_t = self._temperatures(), self._groups(None)
        scored, doubted_bits = [], -math.inf
        for oil in oils:
            groups = without_t if (t := oil.series["T"]) is None else self._groups(t)
            scored += (with_oil := totals([[oil], *groups, *steady]))
            if max(oil.for_t, -1) + sum(max(group, key=lambda each: each.bits).for_t for group in groups) < _TRUST_BITS:
                doubted_bits = max(doubted_bits, with_oil[0][0])
        places = self._unrivalled(scored)
        # Much goes with any temperature, in any scale. That tells P from P40, but not what the temperature is.
        if doubted_bits >= max(bits for bits, _ in scored) - 1e-6:
            led = (*AT_40, *AT_40.values(), "RH") if self.is_new and "P" in places else ()
            kept = {name: each for name, each in places.items() if name in led}
            places = kept | self._unrivalled(totals([oils, *without_t, *steady]))
        places = {
            name: each for name, each in places.items() if all(self._has_scale(name, one, places) for one in each)
        }
        # New oil may have any temperature, so T needs a column that goes with it.
        if self.is_new and places.keys().isdisjoint(("P", "C")):
            places = {name: each for name, each in places.items() if name not in ("T", "PCBT", "TMean")}
        # A gradient in pS/m per kelvin drifts just as C40 does, but does not equal C at 40 °C.
        if self._new_for("C40").all() and {"C", "C40"} <= places.keys():
            t = max((each for each in scored if "T" in each[1].series), key=lambda each: each[0])[1].series["T"]
            if t is None or not _pair_bits(places["C"][0], places["C40"][0], t)[0]:
                del places["C40"]
        # Without its live value, one at 40 °C rests on the measured one.
        unfounded = [at_40 for at_40, name in AT_40.items() if name not in places and self._new_for(at_40).all()]
        return {name: Found(_fits(each), self._basis(name)) for name, each in places.items() if name not in unfounded}

    def _unrivalled(self, scored: list[tuple[float, Option]]) -> dict[str, list[Series]]:
        """The columns that every good choice has, and reads alike on most records."""
        rivals, best_bits = defaultdict[str, list[Series | None]](list), max(bits for bits, _ in scored)
        for bits, option in sorted(scored, key=lambda each: -each[0]):
            for name, series in option.series.items() if bits > best_bits - _LEAD_BITS else ():
                rivals[name].append(series)
        present = {name: list(filter(None, dict.fromkeys(each))) for name, each in rivals.items() if None not in each}
        return {
            name: each for name, each in present.items() if np.isfinite(self._places.agreed(_fits(each))).mean() > 0.5
        }

    def _has_scale(self, name: str, series: Series, places: dict[str, list[Series]]) -> bool:
        """Among so many scales, one meets a live value by chance. So more than that must speak for it."""
        if self.is_new and name in ("C", "C40"):
            # Another oil can conduct ten times more or less. Only 16 bits show their step, by the range to be held.
            wide = {form for form in self._forms(series) if form[0] not in ("u8", "s8")}
            return bool(wide) and wide <= _PLAIN_CONDUCTIVITIES
        if self.is_new and series.form_bits > _TRUST_BITS:
            return False
        is_slow = name in AT_40 or not _HABITS[name].jump
        kin = places.get(AT_40.get(name, "T" if name == "TMean" else ""), [])
        if not is_slow or self._line.is_close.sum() > 2 or any(self._alike_bits(series, each) > 0 for each in kin):
            return True
        return not series.form_bits and all(self._alike_bits(series, each) == 0 for each in kin)

    def _groups(self, t: Series | None) -> list[list[Option]]:
        pairs = [self._pair_options(name, at_40, t) for at_40, name in AT_40.items()]
        return [*pairs, *(self._options(name, t) for name in ("PCBT", "RH", "TMean", "L"))]

    def _basis(self, name: str) -> str:
        if self.is_new and name not in _OF_THE_MACHINE:
            return "the oil is new since the last record, but only this place behaves as it should"
        count = len(self._line.seen)
        return "it runs on into the live value" + f" after {count} records" * (count > 1) + ", as no other place does"

    def _candidates(self, name: str) -> list[Series]:
        habit, live = _HABITS[name], self._line.live(name)
        if name not in self._quantities or not np.isfinite(live).any():
            return []
        found = self._line.candidates(self._quantities[name], habit, self._new_for(name))
        if habit.jump or not self._is_new.all():
            return found
        # It has started anew, so only its behaviour can tell.
        found = [each for each in found if each.bits > -3 and np.nanstd(each.values) > 1e-9]
        if name == "TMean":
            return [each for each in found if np.nanmedian(np.abs(np.diff(each.values))) <= 1 + each.step]
        return [each for each in found if name == "OAge" and self._age_bits(each) > 0]

    def _temperatures(self) -> list[Option]:
        """The likeliest: those near the live value, and for after a cold start, those that P and C go with."""

        @cache
        def lead(t: Series) -> float:
            likenesses = (self._likeness(name, t)[: 3 if name == "P" else None] for name in ("P", "C", "RH"))
            return t.bits + 10 * sum(each.max(initial=0) for each in likenesses) + 4 * (25 < np.nanmax(t.values) < 120)

        found = self._series["T"]
        best_forms = {self._mask(each): each for each in sorted(found[: 12 * _MOST_SERIES], key=lead)}
        leading = sorted(best_forms.values(), key=lead, reverse=True)[:_MOST_TEMPERATURES]
        # A place that leads may have an odd scale, which only the live value shows.
        for mask in [self._mask(each) for each in leading[:2]]:
            leading += [each for each in found if self._mask(each) == mask and each.form_bits > 3][:2]
        near = sorted(found, key=lambda each: each.bits / 2 - each.promise)[: 2 * _MOST_SERIES]
        options = sorted((self._option("T", each, None) for each in near), key=lambda each: -each.bits)
        odd = [each for each in options if (t := each.series["T"]) and t.bits < -3 and each.bits - t.bits > 3]
        chosen = [
            *options[:_MOST_TEMPERATURES],
            *odd[:_MOST_TEMPERATURES],
            *(self._option("T", t, None) for t in leading),
        ]
        return [
            *{each.series["T"]: each for each in chosen}.values(),
            Option(_HABITS["T"].absent_bits, 0, {"T": None}, -1),
        ]

    def _likeness(self, name: str, t: Series) -> Numbers:
        """For each of a column's series, how its steps correlate with T's in the expected way; 0 for T itself."""
        if name not in self._moves:
            moves = np.nan_to_num([np.diff(_HABITS[name].level(each.values)) for each in self._series[name]])
            moves = moves.reshape(len(moves), len(t.values) - 1)
            self._moves[name] = np.nan_to_num(moves / np.linalg.norm(moves, axis=1, keepdims=True))
        leads, mask = np.nan_to_num(np.diff(t.values)), self._mask(t)
        is_apart = [not self._mask(each) & mask for each in self._series[name]]
        likeness: Numbers = np.nan_to_num(_SIGNS[name] * self._moves[name] @ leads / np.linalg.norm(leads)) * is_apart
        return likeness

    def _new_for(self, name: str) -> Flags:
        return np.asarray(self._is_new & (name not in _OF_THE_MACHINE) | self._line.is_unlearnt(name))

    def _options(self, name: str, t: Series | None, spare_bits: float = 0) -> list[Option]:
        """The last is the column's absence, and those worse than that are left out."""
        is_blind = name == "C40" and self._new_for(name).all()  # and many a slow number looks like it
        found, absent = self._series[name], Option(_HABITS[name].absent_bits + is_blind, 0, {name: None})
        if t is not None and name in _SIGNS:
            promises = 12 * self._likeness(name, t).clip(0) + [each.promise for each in found]
            found = [found[n] for n in np.argsort(-promises)]
        found = [each for each in found if t is None or not self._mask(t) & self._mask(each)]
        most = _MOST_SERIES * (2 if name in ("TMean", "C") and self.is_new else 1)
        options = [self._option(name, each, t) for each in found[:most]]
        return [*(each for each in options if each.bits + spare_bits > absent.bits), absent]

    def _pair_options(self, name: str, at_40: str, t: Series | None) -> list[Option]:
        options, ones = [], self._options(name, t, _PAIR_BITS)
        best_bits = max(one.bits for one in ones)
        ones = [one for one in ones if one.bits > best_bits - _PAIR_BITS or not one.taken]
        for one, other in product(ones, self._options(at_40, t, _PAIR_BITS)):
            if not one.taken & other.taken:
                bits, for_t = one.bits + other.bits, one.for_t
                if (measured := one.series[name]) and (steadied := other.series[at_40]):
                    crossing_bits, shared_bits = _pair_bits(measured, steadied, t) if t else (0, 0)
                    bits += self._alike_bits(steadied, measured) + shared_bits
                    # Whatever meets the live value at 40 °C crosses near there anyway.
                    bits += crossing_bits * (1 if self._new_for(at_40).all() else 0.4)
                    for_t += max(crossing_bits + min(shared_bits, 4) - 6, 0)
                    if name == "P" and t and self._follows(t, [self._line.time]) and self._follows(measured, t.fits):
                        bits += 2 * _ORDER_BITS * self._follows(steadied, measured.fits)
                    bits += _side_bits(name, measured, steadied, t) if t else 0
                series = {**one.series, **other.series}
                options.append(Option(bits, one.taken | other.taken, series, for_t))
        return [each for each in options if each.bits >= options[-1].bits]

    def _option(self, name: str, series: Series, t: Series | None) -> Option:
        line, habit, is_new, share = self._line, _HABITS[name], self._new_for(name), 0.0
        moves, shifts, bits = np.diff(habit.level(series.values)), np.zeros(len(line.seen)), series.bits
        if name == "OAge":
            bits += self._age_bits(series)
            moves, shifts = np.abs(moves - np.diff(line.times_h)).clip(None, 1), line.ages_h
        elif t is not None:
            slope, moves, share = following(moves, np.diff(t.values))
            shifts = slope * np.nan_to_num(line.live("T") - t.values[line.seen])
            bits += self._alike_bits(series, t) * (name in ("TMean", "PCBT"))
            bits += self._mean_bits(series, t) if name == "TMean" else _slope_bits(name, slope, share)
        if name == "RH" and not share and (np.abs(line.live("T") - 20) < 10).all():
            bits -= _LEAD_BITS  # RH20 meets the live value just as well
        key = name, series, t if share else None
        if key not in self._live_bits:
            self._live_bits[key] = line.live_bits(self._quantities[name], habit, series, moves, shifts, is_new)
        live_bits = self._live_bits[key]
        confirms = bool(share) and name in _SIGNS and not is_new.all()
        for_t = bits + live_bits if name == "T" else max(live_bits, 0) * confirms
        if name == "T" and self._follows(series, [line.time]):
            bits += _ORDER_BITS
            if self._forms(series) <= _UNSCALED:  # its place says nothing for an integer's scale
                for_t = max(for_t, _TRUST_BITS)
        return Option(bits + live_bits, self._mask(series), {name: series}, for_t)

    def _follows(self, series: Series, before: list[Fit]) -> bool:
        """Next in the record, but for padding. The manual's order begins with Time, T, P and P40."""
        starts, widths = self._places.starts, self._places.widths
        pairs = product((fit.row for fit in series.fits), (fit.row for fit in before))
        return any(0 <= starts[row] - starts[other] - widths[other] < widths[row] for row, other in pairs)

    def _alike_bits(self, series: Series, kin: Series) -> float:
        """Kindred columns are mostly stored alike, however odd that is."""
        return 2 + series.form_bits if self._forms(series) & self._forms(kin) else -2 * bool(series.step and kin.step)

    def _age_bits(self, series: Series) -> float:
        """It rises by an hour in an hour, but for the oil changes."""
        line, age_h = self._line, series.values
        moves, steps_h, step = np.diff(age_h), np.diff(line.times_h), max(series.step, float(not (age_h % 1).any()))
        keeps = np.abs(moves - steps_h) <= step + 0.02
        resets = (moves < 0) & (age_h[1:] <= steps_h + 1)
        span_h = float(steps_h[keeps].sum())
        # All along, and not just on average as any drifting number may.
        strays_h = np.ptp(np.cumsum(np.where(keeps, moves - steps_h, 0))) if span_h else 0
        if span_h < 8 or (keeps | resets).mean() < 0.9 or strays_h > (1 + (~keeps).sum()) * step + 0.01 * span_h:
            return -4 if steps_h.sum() > 24 else 0
        # So do the sensor's own hours, and a count of records that are an hour apart.
        is_count = bool(step) and np.isclose(moves[line.is_next], step).all()
        is_other = is_count or age_h[-1] > line.times_h[-1] - 1.5
        is_narrow = all(self._places.types[fit.row] in ("u8", "s8") for fit in series.fits)
        return 5 if is_narrow or (is_other and not resets.any()) else 12

    def _mean_bits(self, series: Series, t: Series) -> float:
        """A running mean is calmer than T, lies amid it, and moves towards it."""
        moves, leads = (np.diff(each.values)[self._line.is_next] for each in (series, t))
        if len(moves) < FEWEST_STEPS:
            return 0
        if np.nanmedian(np.abs(moves)) > max(0.4 * np.nanmean(np.abs(leads)), series.step):
            return -8
        apart_k = abs(float(np.nanmedian(series.values) - np.nanmean(t.values)))
        votes = np.nan_to_num(np.sign(moves) * np.sign(t.values - series.values)[1:][self._line.is_next])
        # Both ways, since ageing too is faster in warm oil.
        ways = [votes[(moves * sign > 0)] for sign in (1, -1)]
        is_drawn: bool = all(way.sum() > max(0.4 * len(way), 1.7 * math.sqrt(len(way))) for way in ways)
        if self.is_new:  # the load factor moves as it does, and meets its level in some scale
            return (4 if apart_k < 2 else 1 if apart_k < 6 else -4) + 7 * (is_drawn and self._alike_bits(series, t) > 0)
        is_restless = (
            np.count_nonzero(votes) > 4 * FEWEST_STEPS and not is_drawn and votes.sum() < 0.3 * abs(votes).sum()
        )
        is_still = apart_k < 6 and float(np.nanstd(series.values)) < 1e-9  # as an old oil's is
        return (3 if apart_k < 10 else 0 if apart_k < 20 else -4) + is_drawn + 4 * is_still - 4 * bool(is_restless)


def _mask_of(places: Sample, series: Series) -> int:
    return sum(1 << bit for bit in places.needed(series.fits))


def _forms_of(places: Sample, series: Series) -> set[tuple[str, float, float]]:
    return {(str(places.types[fit.row]), float(fit.scale), float(fit.bias)) for fit in series.fits}


def _fits(rivals: list[Series]) -> list[Fit]:
    return list(dict.fromkeys(fit for series in rivals for fit in series.fits))


def _side_bits(name: str, measured: Series, at_40: Series, t: Series) -> float:
    """In hot oil P lies below P40, and C above C40."""
    sides = np.sign(measured.values - at_40.values)[t.values > REFERENCE_C + 5]
    return 1.5 * _SIGNS[name] * float(np.nansum(sides)) / len(t.values)


def _slope_bits(name: str, slope: float, share: float) -> float:
    """Warm oil is drier, conducts better and warms the electronics. A value at 40 °C has most of that taken out."""
    if not share or name == "L":
        return 0
    if name.endswith("40"):
        return -6 * min(2 * share, 1)
    is_right = {"PCBT": 0.1 < slope < 1.5, "RH": -0.1 < slope < -0.002, "C": 0.002 < slope < 0.15}.get(name, True)
    # The oil's own temperature explains P and C better than that of the electronics does.
    closeness = min(-1.5 * math.log2(1.001 - share), 6) * (name in AT_40.values())
    return -5 if not is_right else (10 if name == "RH" else 5) * min(0.5 + 2 * share, 1) + closeness


def _pair_bits(measured: Series, at_40: Series, t: Series) -> tuple[float, float]:
    """By whatever formula, the two are equal at 40 °C, and drift together: the bits for each."""
    level, ratio = np.log(measured.values), np.log(measured.values / at_40.values)
    known = np.isfinite(ratio + t.values)
    if (ratio[known] == 0).sum() > known.sum() / 2 > FEWEST_STEPS:  # it has not learnt the gradient yet
        return 0, 6
    if (known := known & (ratio != 0)).sum() < 2 * FEWEST_STEPS:
        return 0, 0
    above_k, ratio, level = t.values[known] - REFERENCE_C, ratio[known], level[known]
    # A parabola takes out what any formula would, and a line reaches further beyond the temperatures seen.
    terms = np.vander(above_k, 3)
    both = np.column_stack((ratio, level))
    parabolas = np.linalg.lstsq(terms, both, rcond=None)[0]
    rests = both - terms @ parabolas
    rest, own_rest = rests.std(axis=0) + 1e-9
    if not rest < 0.5 * np.std(ratio):
        return 0, 0
    shared = min(max(1.5 * math.log2(own_rest / rest), -6), 6)
    if shared < 1 and np.diff(rests[:, 0]).std() < 0.9 * rest:  # the measured one drifts, and the other does not
        shared = -6
    slope, offset = np.linalg.lstsq(terms[:, 1:], ratio, rcond=None)[0]
    # Any two series cross somewhere. The gentler the slope, the less likely is that to be near 40 °C.
    off_k = min(abs(offset), abs(parabolas[2, 0])) / abs(slope)
    return min(max(-math.log2(max(off_k, 0.2) * abs(slope)), 0), 10) if off_k < 3 else 0, shared
