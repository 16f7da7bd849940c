"""How unlikely it is that a field gives a column's values by chance.

Evidence is counted in bits: what it takes to write the values down without the field, less what it takes to name the
field, its scale and its bias. A steady drift takes little to write down, so following one proves little.
"""

import math

import numpy as np

from fieldcan.fields._field import Numbers, Records
from fieldcan.fields._series import Samples


def flip_counts(records: Records) -> dict[int, tuple[int, int]]:
    """For each bit that varies, how often it flips, and a number that tells it from one that flips elsewhere."""
    changes = np.ascontiguousarray((records[1:] ^ records[:-1]).T)
    flips = ((bit, np.flatnonzero(changes[bit // 8] & 1 << bit % 8)) for bit in range(8 * len(changes)))
    return {bit: (len(rows), int(rows.sum())) for bit, rows in flips if len(rows)}


def surprise_bits(samples: Samples, widths: Numbers) -> float:
    """What it takes to write the values down to these widths without a field.

    The best of three guesses counts: the value stays, it keeps its slope, or all lie on one smooth curve.
    """
    times_s, values = samples.times_s, samples.values
    staying, longest_rests = _corrections(samples, widths, keeps_slope=False)
    guesses = [staying, _corrections(samples, widths, keeps_slope=True)[0]]
    for degree in (0, 1, 3, 8):
        if degree <= max(1, samples.changes // 3) and degree < len(np.unique(times_s)):
            curve = np.polynomial.Chebyshev.fit(times_s, values, degree, full=True)[0]
            errors = np.abs(values - curve(times_s)) / widths
            named = np.log2(1 + 4 * np.abs(curve.coef) / np.median(widths)).sum()
            if errors.max() <= 0.75 and np.mean(errors**2) < 0.11:  # the curve, rounded
                guesses.append(named + sum(longest_rests[: degree + 1]) + 3 * np.count_nonzero(errors > 0.55))
            elif np.mean(errors > 1) > 0.5:
                guesses.append(named + np.log2(4 * errors[errors > 1] - 2).sum())
    return float(min(guesses))


def _corrections(samples: Samples, widths: Numbers, *, keeps_slope: bool) -> tuple[float, list[float]]:
    """The bits to say when and by how much a guess must be corrected; and those for when alone, the most first."""
    level_bits = max(1.0, math.log2(samples.levels))
    total, rests, seen = 0.0, [], set()
    last, last_s, last_value, slope = -1, 0.0, 0.0, 0.0
    for row, (time_s, value, width) in enumerate(np.column_stack([samples.times_s, samples.values, widths]).tolist()):
        if (error := abs(value - last_value - slope * (time_s - last_s)) / width) > 0.99:
            total += min(math.log2(4 * error - 1.96), level_bits if value in seen else math.inf)
            rests.append(math.log2(row - last) + (row - last > 1))
            if keeps_slope and last >= 0 and time_s > last_s:
                slope = (value - last_value) / (time_s - last_s)
            last, last_s, last_value = row, time_s, value
        seen.add(value)
    return total + sum(rests), sorted(rests, reverse=True)
