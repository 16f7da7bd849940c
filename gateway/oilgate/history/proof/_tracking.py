"""Columns that must equal their live objects: status words, and an OPCom's flow index and duration.

It also holds a given layout's LubCos columns against the live values.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from fieldcan.fields import Fit
from oilgate.history._sample import ONE, Found, Numbers, Rows, Sample
from oilgate.history.proof._habits import HABITS
from oilgate.history.proof._time import Sighting
from oilgate.models._model import Model
from oilgate.models._quantity import Quantity

ZERO = "it is zero whenever it could be compared, as padding would be"

_NOT_ALONE = "the live value does not single its place out"
_UNWATCHED = "no record has been watched arriving yet"
_ENOUGH_BITS, _LEAD_BITS, _CHANGE_BITS, _FLOAT_BITS = 17, 6, 3, 3


class Tracking:
    def __init__(self, model: Model, places: Sample, sightings: list[Sighting]) -> None:
        self._model, self._places, self._sightings = model, places, sightings

    def find(self, names: list[str]) -> dict[str, Found]:
        places, options, supports = self._places, {}, {}
        for name in names:
            quantity = self._model.quantities[name]
            if (live := self._live(quantity)) is None or not self._sightings[0].is_close:
                continue
            rows = self._rows(quantity)
            meeting = rows[self._meets(quantity, rows, ONE, *live) & live[2].any()]
            bits = {(fit := Fit(int(row))): self._bits(quantity, fit, *live) for row in meeting}
            if (best := max(bits.values(), default=0)) >= _ENOUGH_BITS - _LEAD_BITS:  # a weaker one contests nothing
                ranked = sorted(bits, key=lambda fit: (-bits[fit], places.widths[fit.row]))
                options[name], supports[name] = [fit for fit in ranked if bits[fit] > best - _LEAD_BITS], bits
        found = {}
        for name, fits in places.uncontested(options).items():
            if supports[name][fits[0]] >= _ENOUGH_BITS and np.isfinite(places.agreed(fits)).mean() > 0.5:
                found[name] = Found(fits, self._basis())
        for each in found.values():
            places.claim(each.fits)
        return found | self._status_words([name for name in names if self._model.quantities[name].hex_digits], found)

    def _status_words(self, names: list[str], found: dict[str, Found]) -> dict[str, Found]:
        """Several words that stand in a row as the live ones do. That supports those which are not zero."""
        options, telling = {}, []
        for name in names:
            quantity = self._model.quantities[name]
            if (live := self._live(quantity)) is None or name in found:
                return {}
            rows = self._rows(quantity)
            options[name] = [Fit(int(row)) for row in rows[self._meets(quantity, rows, ONE, *live)]]
            telling += [name] * bool(live[2].any())
        if len(names) < 2 or not self._places.runs(list(options.values())):
            return {}
        basis = "the status words stand in a row, as the live ones"
        # A checksum beside some padding can match once, but a status mostly stays.
        steady = [
            name for name in telling if 2 * len(set(self._places.values(options[name][0]))) <= self._places.count + 1
        ]
        return {name: Found(options[name], basis) for name in steady}

    def judge(self, name: str, fit: Fit) -> tuple[bool | None, str]:
        """Whether a layout's own place for it holds; None if nothing tells."""
        quantity = self._model.quantities.get(name)
        if quantity is None or (live := self._live(quantity)) is None:
            return None, "there is no live value to compare it with"
        records, low, high = live
        value = self._places.values(fit)[records[-1]]
        differs = f"it gives {value:.6g} where the sensor has {quantity.format(high[-1])}"
        if np.isnan(value):
            return None, "the record has no number there"
        if self._meets(quantity, np.array([fit.row]), fit.scale, *live, float(fit.bias))[0]:
            if not high.any() and not low.any():
                return None, ZERO
            kin = self._kin(fit)
            is_alone = not self._meets(quantity, kin, fit.scale, *live, float(fit.bias)).any()
            return (True, self._basis()) if is_alone else (None, _NOT_ALONE)
        # These change between the measurement and our look, or may have another scale in a record.
        if quantity.hex_digits or self._model.measured:
            return None, differs
        is_close = self._sightings[0].is_close
        # After an oil change the live values have jumped, and the record rightly has not.
        age_h = self._sightings[0].moments[-1].get("OAge")
        if not is_close and (name not in HABITS or (isinstance(age_h, int | float) and age_h <= 24)):
            return None, _UNWATCHED
        # Of several records the middling one decides, so that one odd moment does not.
        values = self._places.values(fit)[records]
        distances = np.abs(values - (low + high) / 2)
        usual = int(np.argsort(distances)[len(distances) // 2])
        value, distance = values[usual], distances[usual]
        habit, size = HABITS.get(name), max(abs(value), abs(high[usual]))
        drift = habit.reach(size) if habit else 50 * quantity.scale + 0.1 * size
        may_jump = habit is not None and habit.jump_bits <= 10 and bool(habit.jump)  # as at a cold start
        if not distance <= (drift / 20 if is_close else drift):
            return False if is_close or not may_jump else None, differs
        others = self._places.numbers[self._kin(fit), records[usual]] * float(fit.scale) + float(fit.bias)
        nearest = np.nanmin(np.abs(others - (low + high)[usual] / 2), initial=math.inf)
        if is_close and nearest <= quantity.scale < distance / 4:
            return False, differs
        if distance > drift / 20 or nearest <= 3 * distance + quantity.scale or abs(value) < 1e-6:
            return None, _NOT_ALONE
        return True, "it is near the live value, and nothing else in the record is"

    def _kin(self, fit: Fit) -> Rows:
        """The other places of its type."""
        places = self._places
        apart = np.abs(places.starts - places.starts[fit.row]) >= places.widths[fit.row]
        return np.flatnonzero(
            apart & (places.types == places.types[fit.row]) & (places.is_big == places.is_big[fit.row])
        )

    def _basis(self) -> str:
        count = len(self._sightings)
        return "it is the live value" + f" on all {count} records that were watched" * (count > 1)

    def _live(self, quantity: Quantity) -> tuple[Rows, Numbers, Numbers] | None:
        """The records that have a live value beside them, and the least and the most that it was about then."""
        seen = {
            each.record: numbers
            for each in self._sightings
            if (
                numbers := [
                    n for live in each.moments if (n := quantity.to_number(live.get(quantity.name))) is not None
                ]
            )
        }
        if not seen:
            return None
        low, high = (np.array([end(numbers) for numbers in seen.values()], np.float64) for end in (min, max))
        return np.array(list(seen)), low, high

    def _rows(self, quantity: Quantity) -> Rows:
        places = self._places
        if quantity.hex_digits:
            # Its bytes may stand in the order of the live objects, whatever the order of the numbers.
            whole = np.flatnonzero(places.types == f"u{4 * quantity.hex_digits}")
            free = {bit for row in places.rows("u8") for bit in places.span(row)}
            others = places.rows("u32", "text", "f32", "f64")
            return np.array([*(row for row in whole if places.span(int(row)) <= free), *others], np.intp)
        rows = places.rows("u16", "u32", "f32", "f64", "text")  # they go beyond 255
        numbers = places.numbers[rows]
        usual = np.median(numbers, axis=1, keepdims=True)
        steady: Rows = rows[np.median(np.abs(numbers - usual), axis=1) <= 0.4 * usual[:, 0]]
        return steady

    def _meets(
        self,
        quantity: Quantity,
        rows: Rows,
        scale: Fraction,
        records: Rows,
        low: Numbers,
        high: Numbers,
        bias: float = 0,
    ) -> NDArray[np.bool_]:
        values = self._places.numbers[np.ix_(rows, records)] * float(scale) + bias
        if quantity.hex_digits:
            busy = sum(1 << b.bit for b in self._model.status_bits if b.word == quantity.name and b.name == "measuring")
            words = [
                end + change for end in (low, high) for change in (0, np.where(end // (busy or 1) % 2, -busy, busy))
            ]
            meets: NDArray[np.bool_] = np.any([values == word for word in words], axis=0).all(axis=1)
            return meets
        slack = self._slack(quantity, self._places.steps[rows, None] * float(scale))
        near, far = ((~((values >= low - s) & (values <= high + s))).sum(axis=1) for s in (slack, 4 * slack))
        # The live value may have moved just as the record was saved.
        return np.asarray((near <= len(records) // 4) & (far <= len(records) // 10))

    def _slack(self, quantity: Quantity, steps: Numbers) -> Numbers:
        """Either side may have been rounded or cut off."""
        return steps * 0 if self._model.measured else np.maximum(steps, quantity.scale) * 1.001

    def _bits(self, quantity: Quantity, fit: Fit, records: Rows, low: Numbers, high: Numbers) -> float:
        places = self._places
        slack = float(self._slack(quantity, np.array(places.steps[fit.row] * float(fit.scale)))) or 0.5
        width = 2 * slack + float(np.mean(high - low))
        changes = min(len(set(np.round(each / width))) for each in (high, places.values(fit)[records])) - 1
        rarity = math.log2(max(float(np.abs(high).max()) / width, 1))
        if quantity.hex_digits:  # one bit among zeros is no rare sight
            rarity = 6 * min(int(high.max()).bit_count(), 2) + 6 * (quantity.hex_digits > 8)
        else:
            # The manual says that the column is there, and the measurement's columns have left few bytes.
            rarity += 12 * (places.usable.mean() < 0.5 or places.size is None)
        rarity += _FLOAT_BITS * (places.steps[fit.row] < 1)
        return float(rarity + _CHANGE_BITS * changes * (np.ptp(high) > width))
