"""What we assume of a LubCos's columns, in any oil, machine and firmware. No formula is among it."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from oilgate.history._sample import ONE, Numbers
from oilgate.models._quantity import Quantity

REFERENCE_C = 40
AT_40 = {"P40": "P", "C40": "C"}
ODD_BITS = 9  # against a binary scale or a float in another unit. They are tried lest a plain scale stand in for them

_ODD_TEMPERATURE_BITS = 5
_TEMPERATURE_BIASES = {Fraction(-40): 0, Fraction(-50): 1.5, Fraction("-273.15"): 1.5}
_POWER_BITS = {1: 1.0, 0: 0.0, -1: 0.0, -2: 1.0, -3: 2.0}
"""Against a step that is ten to this power times the live object's."""


class Habit(NamedTuple):
    """With `log_from`, a move, a jump and a slope are those of log(value + log_from)."""

    low: float
    high: float
    reaches: float  # what a memory's highest value is at least
    move: float  # the most that it usually moves from one record to the next
    absent_bits: float  # for a record that lacks it
    jump_bits: float  # how rare a jump is while the oil stays
    jump: float = 0  # its size, as at a cold start; 0 for a column that starts anew with the oil
    log_from: float | None = None
    slopes: tuple[float, float] | None = None
    """The least and the most that it moves per kelvin, if it goes with the temperature."""
    following_bits: float = 0  # for doing so
    usual: tuple[float, float] = (-math.inf, math.inf)
    """What its highest value seldom stays below, and its usual one seldom exceeds."""

    def reach(self, size: float) -> float:
        """How far a value of this size may plausibly move within a save interval."""
        most = 2.5 * self.jump or 7 * self.move
        return most if self.log_from is None else -math.expm1(-most) * size + 15 * self.log_from

    def level(self, values: Numbers) -> Numbers:
        """The values on the scale that moves are measured in."""
        return values if self.log_from is None else np.log(values + self.log_from)


HABITS = {
    "T": Habit(-45, 160, 5, 12, -1, 4, 20, usual=(20, 85)),
    "PCBT": Habit(-45, 160, 5, 12, 0, 7, 12, None, (0.05, 1.5), 4),
    "RH": Habit(0, 110, 2, 0.4, -0.5, 8, 0.6, 1, (-0.07, -0.004), 8, (8, 110)),
    "P": Habit(1, 8, 1, 0.03, -1, 13, 0.04, 0, (-0.004, 0.002), 4),
    "P40": Habit(1, 8, 1, 0.03, 0, 18, 0.04, 0),
    "C": Habit(1, 7e6, 50, 0.6, 0, 10, 0.6, 20, (0.004, 0.12), 6),
    "C40": Habit(1, 7e6, 50, 0.6, 2, 16, 0.6, 20),
    "TMean": Habit(-45, 160, 5, 1.5, 3, 14),
    "OAge": Habit(0, 1e6, 1, 4, 3, 14),
    "L": Habit(0, 125, 5, 15, 4, 6, 20, None, (-math.inf, math.inf)),
    **dict.fromkeys(("RUL", "RULT", "RULLG"), Habit(0, 1e6, 1, 100, 4, 10)),
    **dict.fromkeys(("AP", "APP40", "APC40"), Habit(0, 1000, 0.5, 2, 4, 10)),
}
OF_THE_MACHINE = ("T", "PCBT", "L")


class Change(NamedTuple):
    """What may have happened between a record and live values that show a new oil."""

    bits: float
    is_new: bool
    jumps: Mapping[str, tuple[float, float]] = {}
    """The mean and the spread of the measured columns' jumps. Fresh oil is less polar and conducts less than aged."""


NO_CHANGE = Change(0, False)
CHANGES = (
    NO_CHANGE,
    Change(-2, True),  # the sensor was told only now
    Change(-1, True, {"P": (-0.008, 0.012), "C": (-0.3, 0.45), "RH": (-0.2, 0.6)}),  # the same type of oil
    Change(-3, True, {"P": (0, 0.12), "C": (0, 1.7), "RH": (-0.2, 0.7)}),  # another
)


def forms(quantity: Quantity) -> Iterator[tuple[bool, Fraction, Fraction, float]]:
    """The ways to store it: whether as an integer, the scale, the bias, and the bits against all that."""
    live, odd = Fraction(str(quantity.scale)), _ODD_TEMPERATURE_BITS if quantity.unit == "°C" else ODD_BITS
    scales = {live * Fraction(10) ** power: bits for power, bits in _POWER_BITS.items() if live != 1 or power < 1}
    if quantity.unit == "pS/m":  # the text's unit, or the live object's
        scales = {scale: 0.0 if scale in (1, live) else 2.0 + (scale < 1) for scale in scales if scale <= live}
    elif quantity.unit == "h":
        scales |= dict.fromkeys((Fraction(1, 60), Fraction(1, 3600)), 0.0)
    else:
        scales |= {
            s: odd + 1.5 * (s > live / 10) for n in range(1, 17) if live / 50 < (s := Fraction(1, 2**n)) <= 10 * live
        }
    for scale, bits in scales.items():
        yield True, scale, Fraction(0), bits
        if scale in (Fraction(1, 3600), 100, 1000):
            yield False, scale, Fraction(0), 3 if quantity.unit == "h" else odd
    yield False, ONE, Fraction(0), -3  # an integer has several plain scales with which to meet a value by chance
    for bias, bits in _TEMPERATURE_BIASES.items() if quantity.unit == "°C" else ():
        yield False, ONE, bias, odd + bits
        yield from ((True, scale, bias, odd + bits) for scale in (ONE, live, live / 10, Fraction(1, 32)))
