"""What a LubCos's columns owe to each other inside the memory, in bits. That holds whatever the live values do."""

import math

import numpy as np

from oilgate.history._sample import Numbers
from oilgate.history.proof._habits import REFERENCE_C
from oilgate.history.proof._series import FEWEST_STEPS, Series, Timeline, bell

_CROSSING_BITS = {"P": 2, "C": 3.2}
"""Both cross at one temperature, so they must not decide for an integer's scale that puts it at 40 °C by chance."""
_WRONG_WAY_BITS = {"P": 4, "C": 8}  # warm oil conducts better, and mostly has the lower permittivity
_APART = {"P": 0.015, "C": 0.5}
"""How far log(measured / at 40 °C) may be from 0 at 40 °C, in a sensor that compensates badly or not as we think."""


def alike_bits(series: Series, kin: Series) -> float:
    """Kindred columns are mostly stored alike, however odd that is."""
    if series.forms & kin.forms:
        return 2 + max(series.form_bits, 0) - (not series.step)
    return -4 * bool(series.step and kin.step)


def age_bits(line: Timeline, age: Series) -> float:
    """The oil's age rises by an hour in an hour, but for the oil changes."""
    moves, steps_h = np.diff(age.values), np.diff(line.times_h)
    step = max(age.step, float(not (age.values.round(6) % 1).any()))
    keeps = np.abs(moves - steps_h) <= step + 0.02
    resets = (moves < 0) & (age.values[1:] <= steps_h + 1)
    span_h = float(steps_h[keeps].sum())
    if span_h < 8 or (keeps | resets).mean() < 0.9:
        return -4 if steps_h.sum() > 24 else 0
    # All along and within its rounding, not just on average as any drifting number may.
    oils = np.split(age.values - line.times_h, np.flatnonzero(~keeps) + 1)
    strays_h = max(np.nanmax([np.ptp(each) for each in oils]) - step - line.time_step_h, 0) + 0.05
    if strays_h > 0.5 + 0.03 * span_h:
        return -4
    # So does a count of records that are an hour apart.
    is_count = bool(age.step) and np.isclose(moves[line.is_next], step).all() and not resets.any()
    is_other = is_count or age.values[-1] > line.times_h[-1] + 1
    return 5 if is_other else min(4.5 + math.log2(span_h / strays_h) + 3 * resets.any(), 13)


def mean_bits(line: Timeline, mean: Series, t: Series, age: Series | None) -> float:
    """A running mean is calmer than T, lies amid it, and is drawn towards it."""
    moves, pulls_k = np.diff(mean.values), (t.values[1:] + t.values[:-1]) / 2 - mean.values[:-1]
    if (is_used := line.is_next & np.isfinite(moves + pulls_k)).sum() < FEWEST_STEPS:
        return 0
    move_k = float(np.abs(np.diff(t.values)[is_used]).mean())
    if np.median(np.abs(moves[is_used])) > max(0.4 * move_k, mean.step):
        return -8
    apart_k = float(pulls_k[is_used].mean())
    bits = math.log2(min(130, 3 * abs(t.mean) + 5) * (0.6 * bell(apart_k, 2.5) + 0.35 * bell(apart_k, 8)) + 0.05)
    # The load factor grows by 4 % a kelvin. So near 250 thousandths it keeps step with the mean in tenths of a degree.
    if mean.step and 170 < (mean.mean - mean.fits[0].bias) / mean.step < 380:
        return -3
    if is_used.sum() < 4 * FEWEST_STEPS or bits < -3:
        return bits
    # Over a fixed time, or over the oil's whole life. It leaps in the first hours of an oil.
    is_used &= np.abs(moves) <= 10 * np.abs(moves[is_used]).mean() + mean.step
    rates = [np.diff(line.times_h)]
    if age is not None:
        is_used &= age.values[1:] > 3
        rates.append(rates[0] / age.values[1:])
    walk, drawn, agrees = np.cumsum(moves[is_used]), [], _agreement(moves[is_used], pulls_k[is_used] - apart_k)
    off_k = min(0.1 + 0.1 * float(np.nanstd(t.values)) + 0.3 * move_k, 0.7 if mean.step > 0.05 else 3)
    for rate in rates if is_used.sum() > FEWEST_STEPS else ():
        sums = (pulls_k * rate, rate, mean.values[:-1] * rate)
        terms = np.column_stack((np.ones(len(walk)), *(np.cumsum(each[is_used]) for each in sums)))
        (_, gain, drift), rest = fitted(terms[:, :3], walk)
        # Better than what drifts, or returns to a level of its own. The load factor comes to rest at another than T's.
        shown = max(3 * math.log2(fitted(terms[:, [0, 2, 3]], walk)[1] / rest) * (gain > 0), agrees - 2)
        rests_at_t = math.log2(20 * bell(drift / gain, off_k) + 0.002)
        is_restless = np.count_nonzero(moves[is_used]) > 4 * FEWEST_STEPS
        # An old oil's mean hardly moves in its steps, but then just as its age allows.
        is_exact = rate is not rates[0] and np.ptp(walk - terms[:, 1]) <= 1.5 * mean.step + 0.1 * np.ptp(walk)
        own = min(shown, 6) + rests_at_t if shown > 1.8 else -3 * is_restless
        own = -8 if rate is rates[0] and gain > 0.45 else own  # it takes hours to follow, unlike the electronics
        drawn.append((not is_exact, rest, max(own, 4) if is_exact else own))
    return bits + min(drawn, default=(0, 0, 0))[2]


def board_bits(board: Series, t: Series) -> float:
    """The electronics are about as warm as the oil is or has just been, and have no drift of their own."""
    bits = math.log2(20 * bell(board.mean - t.mean, 10) + 0.02)
    swing = float(np.nanstd(board.values) / np.nanstd(t.values))
    moves, leads = np.nan_to_num(np.diff([board.values, t.values]))
    is_ahead = moves[:-1] @ leads[1:] - moves[1:] @ leads[:-1] > 0.1 * math.sqrt((moves @ moves) * (leads @ leads))
    bits -= 5 * (swing < 0.25) + 3 * (swing > 1.15) + 5 * bool(is_ahead)  # as the level is, or the oil itself
    pasts = [np.append(np.repeat(t.values[0], lag), t.values)[: len(t.values)] for lag in (0, 1, 3, 8)]
    terms = np.column_stack((np.ones(len(t.values)), *pasts))
    if (known := np.isfinite(board.values + terms.sum(axis=1))).sum() < 8 * FEWEST_STEPS:
        return bits
    rests = board.values[known] - terms[known] @ fitted(terms[known], board.values[known])[0]
    drift_k = np.std([np.median(each) for each in np.array_split(rests, 5)])
    return bits + (4 if drift_k < min(0.5, 0.15 * np.std(board.values[known])) else -2 * (drift_k > 0.5))


def pair_bits(name: str, measured: Series, at_40: Series, t: Series | None) -> tuple[float, float]:
    """By whatever formula, the two drift together and the one at 40 °C is the calmer. They are equal at 40 °C.

    The second result is for how exactly they are, which also shows T's scale.
    """
    level, base = np.log(measured.values), np.log(at_40.values)
    known = np.isfinite(level + base + (t.values if t else 0))
    differs = known & (level != base)  # else it has not learnt the gradient yet
    bits = 6.0 * ((known & ~differs).sum() > max(known.sum() / 2, FEWEST_STEPS))
    if differs.sum() < 2 * FEWEST_STEPS:
        return bits, 0
    level, base = level[differs], base[differs]
    above_k = t.values[differs] - REFERENCE_C if t else np.zeros(len(level))
    rounding = (measured.step / np.exp(level.mean()) + at_40.step / np.exp(base.mean())) / 2 + 1e-6
    # A parabola takes out what any formula would, and a line reaches further beyond the temperatures seen.
    terms = np.vander(above_k, 3)
    curve, rest = fitted(terms, level - base)
    (slope, offset), line_rest = fitted(terms[:, 1:], level - base)
    follows = rest < 0.5 * np.std(level - base)
    off = min(abs(offset), abs(curve[2])) if follows else float(np.mean(level - base))
    near = bell(off, _APART[name] + rounding)
    sharp = bell(off, 0.3 * abs(slope) + (rounding + min(line_rest, 2 * rest)) / 2) if follows else 0
    paces = [_usual(np.diff(each)) + rounding / 4 for each in (level, base)]
    bits += math.log2(5 * near + 0.002) + min(max(4 * math.log2(paces[0] / paces[1]), -8), 0)
    leads = np.diff(above_k)
    own_slope, left_slope = (abs(np.diff(each) @ leads) for each in (level, base))
    if abs(_agreement(np.diff(base), leads)) > 0.4 * math.sqrt(len(base)) and left_slope > 0.35 * own_slope:
        return bits - 8, 0  # it goes with the temperature too
    decades = math.log10(abs(slope) + 1e-9) + offset / math.log(10)
    if follows and name == "C" and off > 0.05 and abs(decades - round(decades)) < 0.05:
        return bits - 12, 0  # it is the gradient in pS/m per kelvin
    # What the temperature leaves of the measured one's moves are those of the other.
    own_curve, own_rest = fitted(terms, level)
    together = 2 * _agreement(np.diff(base), np.diff(level - terms @ own_curve * follows)) - 4
    closer = 4 * math.log2((own_rest + rounding / 2) / (rest + rounding / 2))
    rests = level - base - terms @ curve
    if follows and max(closer, together) < 2 and rest > rounding and np.diff(rests).std() < rest:
        closer = -5  # the measured one drifts, and the other does not
    # Many slow numbers drift together, so that says less of two that the temperature does not part.
    bits += min(max(together if together > 0 else -8, closer), 6 if follows else 2)
    if follows:  # the oil's own temperature leaves less than that of the electronics does
        bits += min(max(closer / 4 - 1.5, 0), 4) - _WRONG_WAY_BITS[name] * (slope * (1 if name == "C" else -1) < 0)
    most_bits = _CROSSING_BITS[name] + 3 * bool(t and not t.step)
    return float(bits), min(math.log2(0.6 + 0.6 * sharp / (near + 1e-9)), most_bits) * bool(follows)


def _agreement(moves: Numbers, others: Numbers) -> float:
    """Of their signs, in standard deviations of what chance gives."""
    signs = np.sign([moves, others])
    votes = (signs - signs.mean(axis=1, keepdims=True)).prod(axis=0)
    return float(votes.sum() / math.sqrt(votes @ votes + 1))


def _usual(moves: Numbers) -> float:
    """The mean size, but for the few at oil changes."""
    return float(np.sort(np.abs(moves))[: len(moves) - len(moves) // 30 - 1].mean())


def fitted(terms: Numbers, values: Numbers) -> tuple[Numbers, float]:
    """The factors by least squares, and the root mean square of what they leave."""
    factors: Numbers = np.linalg.lstsq(terms, values, rcond=None)[0].astype(float)
    return factors, math.sqrt(np.square(values - terms @ factors).mean()) + 1e-9
