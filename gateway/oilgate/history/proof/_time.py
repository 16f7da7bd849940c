"""The `Time` column: it rises from record to record, mostly by the period, and ends at the live time."""

import math
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fieldcan.fields import Fit
from oilgate.history._cells import cells_of
from oilgate.history._layout import STRUCT_CODES
from oilgate.history._sample import ONE, Found, Numbers, Rows, Sample
from oilgate.history.proof._evidence import Evidence, Values
from oilgate.models._model import Model

LONGEST_LIFE_H = 1e6
SAME_TIME_H = 2 / 3600
WATCHED_H = 15 / 3600
"""Live readings this near in time count as those of the record, for a sensor that measures all the time."""

_SECOND = Fraction(1, 3600)
_SCALES = (_SECOND, ONE, *(_SECOND / 10**n for n in (1, 2, 3)), Fraction(1, 60), *(ONE / 10**n for n in range(1, 7)))
_TYPES = ("u16", "u32", "u64", "f32", "f64", "text")
_ENOUGH_BITS, _NAMED_BITS, _LEAD_BITS = 26, 16, 10
_LATE_SAVE_H = 1 / 60
_SIGHTINGS_WITHOUT_A_PERIOD = 3
_FEWEST_FOR_A_KEY = 8
_F32_PRECISION = 1.2e-7


@dataclass(frozen=True)
class Sighting:
    """A record, and the live readings from about when it was saved."""

    record: int
    moments: list[Values]
    is_close: bool
    """Else up to a save interval lies between."""


def precision_h(places: Sample, fit: Fit, time_h: float) -> float:
    step_h = float(places.steps[fit.row] * fit.scale)
    # Text may be a float printed.
    return step_h + abs(time_h) * _F32_PRECISION * (places.types[fit.row] in ("f32", "text"))


class Clock:
    def __init__(self, model: Model, evidence: Evidence, places: Sample) -> None:
        self._places, self._evidence = places, evidence
        self.period_h = (evidence.period_s or 0) / 3600
        self._age_h = 0 if model.measured else self.period_h + _LATE_SAVE_H
        self._close_h = SAME_TIME_H if model.measured else WATCHED_H
        indexed = sorted((i, n) for n, raw in enumerate(places.raws) if (i := evidence.records[raw]) is not None)
        self._order = np.array([n for _, n in indexed], np.intp)
        self._gaps = np.diff([index for index, _ in indexed]).clip(1)
        self._moments = [(t, live) for live in evidence.moments if isinstance(t := live.get("Time"), int | float)]

    def find(self) -> Found | None:
        scored = []
        for row in self._rising(self._places.rows(*_TYPES)):
            for scale in _SCALES[:2] if self._places.is_float[row] else _SCALES:
                bits, error_h, basis = self._weigh(fit := Fit(int(row), scale))
                if bits >= _ENOUGH_BITS:
                    scored.append((error_h, bits, fit, basis))
        if not scored:
            return None
        # The low end of a number rises as the whole does, and a count of hours may pass by the live time.
        wide = [
            (self._places.span(fit.row), fit.scale) for _, _, fit, _ in scored if self._places.widths[fit.row] == 32
        ]
        scored = [
            (error_h, bits, fit, basis)
            for error_h, bits, fit, basis in scored
            if not any(self._places.span(fit.row) < span and fit.scale == scale for span, scale in wide)
        ]
        most_bits = max(bits for _, bits, _, _ in scored)
        scored = [each for each in scored if each[1] > most_bits - _LEAD_BITS]
        error_h, _, best, basis = min(scored, key=lambda each: (round(each[0] * 3600, 1), -each[1]))
        # One that meets the live time clearly better is the measurement's; another may be that of the saving.
        rivals = [fit for other_h, _, fit, _ in scored if self._age_h or other_h <= error_h + 0.5 / 3600]
        if self._age_h and self._moments:
            # In a sensor's first oil, both columns count the same hours. Either will do; the finer is the time.
            gaps_h = [np.nanmax(np.abs(self._places.values(fit) - self._places.values(best))) for fit in rivals]
            slacks_h = [
                max(
                    precision_h(self._places, fit, self._moments[-1][0]),
                    not (self._places.values(fit).round(6) % 1).any(),
                )
                for fit in rivals
            ]
            if max(gaps_h) <= max(slacks_h) + SAME_TIME_H:
                best = min(zip(slacks_h, rivals, strict=True), key=lambda each: (each[1].scale != _SECOND, each[0]))[1]
                rivals = [fit for fit in rivals if np.isfinite(self._places.agreed([best, fit])).all()]
        apart_h = [self._places.values(fit) - self._places.values(best) for fit in rivals]
        if self._age_h and np.nanmax(np.abs(apart_h)) > 0.01 > np.nanstd(apart_h, axis=1).max():
            rivals = [best := rivals[int(np.nanmean(apart_h, axis=1).argmax())]]  # no oil is older than the sensor
        fits = [best, *(fit for fit in rivals if fit != best)]
        # What reads the same so far may be the number itself, beside some zeros.
        twins = [Fit(int(row), best.scale) for row in self._twins(best.row)]
        fits = sorted(
            dict.fromkeys(fits + twins), key=lambda fit: fit not in twins or self._places.widths[fit.row] != 32
        )
        return Found(fits, basis) if np.isfinite(self._places.agreed(fits)).mean() > 0.5 else None

    def judge(self, fit: Fit) -> tuple[bool | None, str]:
        """Whether a layout's own place for it holds; None if nothing tells."""
        if not len(self._rising(np.array([fit.row]))):
            return False, "it does not rise from record to record"
        bits, _, basis = self._weigh(fit)
        if bits + _NAMED_BITS >= _ENOUGH_BITS or (bits and not self._evidence.lagging):
            return True, basis
        if self._moments and not self._evidence.lagging:
            newest_h = np.nanmax(self._places.values(fit), initial=0)
            return (
                False,
                f"it gives {newest_h:.6g} h for the newest record, while the sensor has {self._moments[-1][0]} h",
            )
        return None, "there is no live time to compare it with"

    def sightings(self, fit: Fit, *, with_loose: bool = False) -> list[Sighting]:
        """The close ones, or else the last loose one. `with_loose` gives all."""
        times_h, close, loose = self._places.values(fit), dict[int, list[Values]](), dict[int, Sighting]()
        for live_h, live in self._moments:
            slack_h = precision_h(self._places, fit, live_h)
            ages_h = np.nan_to_num(live_h - times_h, nan=math.inf)
            near = np.flatnonzero(np.abs(ages_h) <= self._close_h + slack_h)
            if len(near) == 1 and (not self._age_h or slack_h <= 4 * WATCHED_H):
                close.setdefault(int(near[0]), []).append(live)
            elif self._age_h and len(older := np.flatnonzero((ages_h >= -slack_h) & (ages_h <= self._age_h + slack_h))):
                record = int(older[ages_h[older].argmin()])
                loose.setdefault(record, Sighting(record, [live], False))  # the first is the nearest

        def is_close(record: int) -> bool:
            """The values move on, so it takes readings of the same moment, or from either side of it."""
            after_h = [float(live["Time"] or 0) - times_h[record] for live in close[record]]
            slack_h = SAME_TIME_H + precision_h(self._places, fit, times_h[record])
            return bool(min(after_h) <= slack_h and max(after_h) >= -slack_h)

        loose |= {record: Sighting(record, moments[-1:], False) for record, moments in close.items()}
        watched = {record: Sighting(record, moments, True) for record, moments in close.items() if is_close(record)}
        return list((loose | watched).values()) if with_loose else list(watched.values()) or list(loose.values())[-1:]

    def _twins(self, row: int) -> Rows:
        places = self._places
        # No count of seconds or less has only 16 bits, and none needs 64.
        rows = places.rows("u32")
        overlaps = (places.starts[rows] < places.starts[row] + places.widths[row]) & (
            places.starts[rows] + places.widths[rows] > places.starts[row]
        )
        return rows.compress(overlaps & (places.numbers[rows] == places.numbers[row]).all(axis=1))

    def _rising(self, rows: Rows) -> Rows:
        """Or falling, since the pointer may run backwards. A ring wraps, and the hours can be set to zero."""
        steps = np.diff(self._places.numbers[np.ix_(rows, self._order)], axis=1)
        against = np.minimum((steps < 0).sum(axis=1), (steps > 0).sum(axis=1)) + np.isnan(steps).sum(axis=1)
        moves = (steps != 0).any(axis=1) | (not steps.shape[1])
        return rows.compress(moves & (against <= 1 + steps.shape[1] // 8 + (steps.shape[1] > 5)))

    def _weigh(self, fit: Fit) -> tuple[float, float, str]:
        """The support in bits, how far it is from the live time, and the basis in words."""
        places, times_h = self._places, self._places.values(fit)
        live_h = self._moments[-1][0] if self._moments else math.nan
        slack_h = SAME_TIME_H + precision_h(places, fit, live_h if self._moments else np.nanmax(times_h, initial=0))
        ages_h = live_h - times_h
        matches = np.flatnonzero(
            (ages_h >= -slack_h - WATCHED_H * bool(self._age_h)) & (ages_h <= self._age_h + slack_h)
        )
        if not len(matches) and not self._evidence.lagging:
            return 0, 0, ""
        steps_h = np.diff(times_h[self._order])
        rising = (steps_h > 0).sum() >= (steps_h < 0).sum()
        steps_h = steps_h if rising else -steps_h
        regular = int((np.abs(steps_h / self._gaps - self.period_h) <= 0.1 * self.period_h + slack_h / 8).sum())
        regular *= slack_h < self.period_h
        bits = min(max(2 * int((steps_h > 0).sum()) - len(steps_h) - 2, 0), 14) + 3 * regular
        basis = f"it rises by the period in {regular} of {len(steps_h)} steps" if regular else "it rises"
        ordered = list(self._order if rising else self._order[::-1])
        following = {n: ordered[at + 1 : at + 5] for at, n in enumerate(ordered) if n in matches}
        # Any scale meets the live time somewhere, but only the right one at the end, bar a record saved meanwhile.
        latest_h = live_h + slack_h + 2 * self.period_h
        newest = [n for n in matches if not (times_h[following.get(n, [])] > latest_h).any()]
        if newest and live_h > slack_h:
            window_h = self._age_h + 2 * slack_h
            rarity = math.log2(live_h / window_h + 1)
            if places.types[fit.row] != "u16":
                rarity += 8 if places.is_float[fit.row] else 10
            seen = sum(each.is_close for each in self.sightings(fit))
            basis = f"{basis}, and ends at the live time" if len(steps_h) else "it is the live time"
            support = bits + rarity + 6 * max(seen - 1, 0)
            # Within a whole save interval of a young sensor's time, a drifting value can end up by chance.
            if self._age_h and 2 * regular < len(steps_h) and seen < _SIGHTINGS_WITHOUT_A_PERIOD:
                support = min(support, _ENOUGH_BITS - 1)
            return support, float(np.abs(ages_h[newest]).min()), basis
        if self._evidence.lagging and 2 * regular >= len(steps_h) and self._is_plausible(fit, times_h):
            return bits, 1e6, basis
        return 0, 0, ""

    def _is_plausible(self, fit: Fit, times_h: Numbers) -> bool:
        """For a time that no live one anchors. A LubCos has other columns that count hours."""
        if len(self._order) < 2 or np.isnan(times_h).all():
            return False
        latest_h = float(np.nanmax(times_h))
        if self._age_h:
            totals = (live.get("TotalHours") for live in self._evidence.moments)
            return any(isinstance(total, int) and abs(latest_h - total) <= 1 + self._age_h for total in totals)
        # A counter could pass for a time in some odd unit.
        is_usual = fit.scale == _SECOND or (fit.scale == 1 and bool((times_h % 1).any()))
        step_h = float(np.median(np.abs(np.diff(times_h[self._order])) / self._gaps))
        is_regular = abs(step_h - self.period_h) <= 0.04 * self.period_h + precision_h(self._places, fit, latest_h)
        return is_usual and is_regular and bool(np.nanmin(times_h) >= 0) and latest_h < LONGEST_LIFE_H


def order_key(records: Mapping[int, bytes]) -> Callable[[bytes], float] | None:
    """Some number that runs with the records' age, whatever it means. It shows where a full ring begins."""
    with np.errstate(all="ignore"):
        indexes = {raw: index for index, raw in sorted(records.items())}
        if len(indexes) < _FEWEST_FOR_A_KEY or (places := Sample(indexes)).count < _FEWEST_FOR_A_KEY:
            return None
        rows = places.rows(*_TYPES)
        if not len(rows):
            return None
        steps: Numbers = np.diff(places.numbers[rows], axis=1)
        along = np.maximum((steps > 0).sum(axis=1), (steps < 0).sum(axis=1))
        # Of those that run one way but for the turn, time has the evenest steps.
        sizes = np.sort(np.abs(steps) / np.diff([indexes[raw] for raw in places.raws]), axis=1)
        unevenness = np.nan_to_num(sizes[:, -2] / sizes[:, len(steps[0]) // 8], nan=math.inf)
        fitting = np.flatnonzero(along >= 0.9 * steps.shape[1] - 1)
    if not len(fitting):
        return None
    best = fitting[unevenness[fitting].argmin()]

    place = places.place(rows[best])

    def key(raw: bytes) -> float:
        if places.size is None:
            cells = cells_of(raw) or []
            return cells[place.offset].number if place.offset < len(cells) else math.nan
        code = "<>"[place.byte_order == "big"] + STRUCT_CODES[place.type]
        return float(struct.unpack_from(code, raw, place.offset)[0]) if len(raw) == places.size else math.nan

    return key
