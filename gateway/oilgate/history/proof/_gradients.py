"""A LubCos's temperature gradients have no live value. They are what takes P40 to P, and C40 to C."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import product

import numpy as np

from fieldcan.fields import Fit
from oilgate.history._sample import ONE, Found, Numbers, Sample
from oilgate.history.proof._habits import REFERENCE_C
from oilgate.history.proof._relations import fitted

_ENOUGH_BITS, _LEAD_BITS, _MOST_DOUBT_BITS = 12, 6, 4
_FEWEST_RECORDS = 16
_WIDEST_MISS = 0.05


def find_gradients(places: Sample, whole: Mapping[int, float], found: Mapping[str, Found]) -> dict[str, Found]:
    """`whole` is as in `Timeline`, and `found` has the other columns."""
    gradients = {}
    for name, measured, at_40 in (("PTG", "P", "P40"), ("CTG", "C", "C40")):
        if not {"T", measured, at_40} <= found.keys():
            continue
        t, value, base = (places.agreed(found[each].fits) for each in ("T", measured, at_40))
        known = np.isfinite(t + value + base) & (value > 0) & (base > 0)
        if (known & (value != base)).sum() < _FEWEST_RECORDS:
            continue
        above_k, value, base = t[known] - REFERENCE_C, value[known], base[known]
        # The manual gives the units in more than one way: as a difference or a logarithm, and as a share or not.
        laws = [
            (change, per, fitted(np.vander(above_k, 3) * (per * (change != 0))[:, None], change)[1])
            for change, per in product((value / base - 1, np.log(value / base)), (np.ones(len(base)), 1 / base))
        ]
        ends = {places.starts[fit.row] + places.widths[fit.row] for fit in found[at_40].fits}
        bits: dict[Fit, float] = {}
        for row in (row for row, doubt in whole.items() if doubt < _MOST_DOUBT_BITS and places.usable[row]):
            is_integer = places.steps[row] == 1 and places.types[row] != "text"
            for scale, each in _scales(places.numbers[row, known], places.steps[row], is_integer, above_k, laws):
                each += 4 * (places.starts[row] in ends) - whole[row]  # as in the manual's order
                bits[Fit(row, scale)] = max(bits.get(Fit(row, scale), 0), each)
        best = max(bits.values(), default=0)
        fits = sorted((fit for fit in bits if bits[fit] > best - _LEAD_BITS), key=lambda fit: -bits[fit])
        if best >= _ENOUGH_BITS and np.isfinite(places.agreed(fits)).mean() > 0.5:
            gradients[name] = Found(fits, f"with T, it takes {at_40} to {measured} on {known.sum()} records")
            places.claim(fits)
    return gradients


def _scales(
    stored: Numbers, step: float, is_integer: bool, above_k: Numbers, laws: list[tuple[Numbers, Numbers, float]]
) -> Iterator[tuple[Fraction, float]]:
    """Those in which the numbers are the slope of a change with T at 40 °C, and the bits for each.

    A law has the change, what a unit of the gradient gives of it, and what the best constant gradient leaves.
    """
    size = float(np.abs(stored).mean())
    if not 1e-7 < size < 1e9 or np.std(stored) > size:
        return
    for change, per, steady in laws:
        # A sensor's own curve may bend, and may refer to another temperature.
        terms = np.column_stack((above_k, np.ones(len(above_k)), above_k**2)) * (stored * per / size)[:, None]
        for count in (3, 2, 1):
            (factor, *_), rest = fitted(terms[:, :count], change)
            if not (factor > 0 and rest < min(np.std(change) / 2, 1.2 * steady + step / size * np.std(change))):
                break
            scale = Fraction(10) ** round(math.log10(factor / size)) if is_integer else ONE
            miss = abs(math.log(factor / size / scale))
            # Errors of rounding repeat from record to record, so they average out only in part.
            alone = fitted(terms[:, 1:count], terms[:, 0])[1] if count > 1 else np.sqrt(np.mean(terms[:, 0] ** 2))
            blur = 2 * rest / (factor * alone * math.sqrt(len(change))) + 0.3 * step / size + 0.0005
            if miss < min(5 * blur + 0.01, _WIDEST_MISS):
                follows = min(max(4 * math.log2(steady / rest), 0), 10)  # it is better than any constant
                # Few numbers in a record are negative, and a float has but one scale.
                yield scale, follows - math.log2(max(miss, blur)) + 5 * (not is_integer) + 3.5 * (stored.mean() < 0)
