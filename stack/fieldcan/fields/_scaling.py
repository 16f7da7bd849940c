"""The scales and biases that engineers choose, and the bits that it takes to name one. Each bit halves its chance."""

import math
from collections.abc import Iterable
from fractions import Fraction

from fieldcan.fields._field import Field
from fieldcan.fields._known import SCALES, oddness

_USUAL_SCALES = {
    float(scale): 1
    if scale == 1
    else 3 + 2.5 * oddness(scale, Fraction(0))[1] + math.log2(max(1, float(scale) / 16)) / 2
    for scale in SCALES
}
_USUAL_BIASES = (-40, -273, -125, -1, -2)


def is_usual(scale: float) -> bool:
    return abs(scale) in _USUAL_SCALES


def _roundings(points: Iterable[float], finest: float) -> dict[float, float]:
    """The points to ever more digits, down to a step of `finest`, with the bits of those digits. Halves are cheap."""
    found: dict[float, float] = {}
    for point in filter(math.isfinite, filter(None, points)):
        first = math.floor(math.log10(abs(point)))
        for power in range(first, min(first, max(first - 12, math.floor(math.log10(finest)))) - 1, -1):
            digits = round(point / 10.0**power)
            bare = int(str(abs(digits)).rstrip("0"))
            found.setdefault(float(f"{digits}e{power}"), math.log2(bare) - 2 * (bare % 10 == 5 < bare))
    return found


def scales_near(slope: float, doubt: float, through_zero: float) -> list[tuple[float, float]]:
    """Bits and scale, the plainest first. `doubt` is the slope's standard error."""
    reach = math.log(1.01 + min(3, 6 * doubt / abs(slope)))
    points = [slope + n * doubt for n in range(-3, 4)] + [through_zero] * (abs(through_zero - slope) < 4 * doubt)
    named = {each: max(9, 5.5 + bits) for each, bits in _roundings(points, doubt).items() if each * slope > 0}
    for scale, bits in _USUAL_SCALES.items():
        if abs(math.log(scale / abs(slope))) <= reach:
            # What is all but a usual scale is mostly that scale, and an error.
            named |= {
                each: named[each] + 5 for each in named if abs(abs(each) / scale - 1) < 0.015 and not is_usual(each)
            }
            named[math.copysign(scale, slope)] = bits
    return sorted((bits + 5 * (slope < 0), scale) for scale, bits in named.items())


def biases_near(points: list[float], finest: float, scale: float, field: Field) -> dict[float, float]:
    """With their bits. Those that centre a field's range are usual too, and a number with a sign seldom needs any."""
    named = {each: 8 + bits + 8 * bool(each % 0.5) for each, bits in _roundings(points, finest).items()}
    centring = [-scale * 2 ** (field.width - 1), -scale * 125 * 2 ** (field.width - 8)] * (field.width >= 8)
    named |= dict.fromkeys([*centring, *_USUAL_BIASES, *[-273.15] * (scale in (0.1, 0.01, 0.001))], 5)
    return {bias: bits + 3 * (field.kind != "u") for bias, bits in named.items()} | {0: 1}


def common_step(scale: float, step: float, is_coarse: bool) -> float:
    """The largest step that both are multiples of. Among few steps, an odd scale must not win the room of a step."""
    if not is_usual(scale):
        return min(scale, step) * is_coarse
    return step / Fraction(scale / step).limit_denominator(1000).denominator
