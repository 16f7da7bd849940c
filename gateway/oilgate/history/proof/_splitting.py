"""Which places of a record are whole numbers, whatever they mean.

A number moves little from one record to the next. Cut in two or joined to its neighbour, it jumps. So the right
division of a record is the one in which the moves of all its parts take the fewest bits to write down.
"""

import math

import numpy as np

from oilgate.history._sample import Numbers, Rows, Sample

_MOST_DOUBT_BITS = 8
_FLOAT_BITS = 6


def whole_numbers(places: Sample, order: Rows) -> dict[int, float]:
    """The usable places that may be one number each, with the bits against that. `order` has the records by time."""
    if places.size is None:
        return dict.fromkeys(places.rows("text").tolist(), 0.0)
    rows = [*places.rows("s8", "u16", "s16", "u32", "s32", "f32", "f64"), *np.flatnonzero(places.types == "u8")]
    octets = places.numbers[np.ix_(places.types == "u8", order)]
    is_noise = [len(set((each // 16).tolist())) > min(13, 0.3 * len(order) + 1) for each in octets]
    parts = []
    for row in map(int, rows):
        start, end = places.starts[row] // 8, (places.starts[row] + places.widths[row]) // 8
        bits = _written_bits(places.numbers[row, order], str(places.types[row]))
        if is_noise[start if places.is_big[row] else end - 1] and not places.is_float[row]:
            # A checksum takes every value. Amid the record, a single such byte is rather a number's lowest.
            is_lone = end - start == 1 and end < places.size
            bits = bits + 3 * len(order) if is_lone else min(bits, (places.widths[row] + 0.1) * (len(order) - 1))
        if math.isfinite(bits):
            parts.append((start, end, row, bits))
    before, after = [0.0] + [math.inf] * places.size, [math.inf] * places.size + [0.0]
    for start, end, _, bits in sorted(parts):
        before[end] = min(before[end], before[start] + bits)
    for start, end, _, bits in sorted(parts, reverse=True):
        after[start] = min(after[start], bits + after[end])
    # The count of bits is a rough one, and the rougher the longer it is.
    excesses = {row: (before[start] + bits + after[end] - after[0], bits) for start, end, row, bits in parts}
    doubts = {row: 2 * more / math.sqrt(max(bits, 0) + 25) + min(more / 4, 2) for row, (more, bits) in excesses.items()}
    return {row: doubt for row, doubt in doubts.items() if doubt < _MOST_DOUBT_BITS and places.usable[row]}


def _written_bits(numbers: Numbers, kind: str) -> float:
    """For each move, its count of digits and then the digits. Infinite for a float of no earthly size."""
    if kind[0] == "f":
        numbers = np.where(np.isnan(numbers), 0, numbers)
        sizes = np.abs(numbers[numbers != 0])
        is_sane = (sizes > 1e-7) & (sizes < 1e8)
        if not len(sizes) or is_sane.mean() < 0.95:
            return math.inf
        sizes, precision = sizes[is_sane], 2.0 ** (-23 if kind == "f32" else -52)
        steps = (10.0**-n for n in range(7) if (np.abs(sizes.round(n) - sizes) <= precision * sizes).all())
        numbers = numbers.clip(-1e8, 1e8) / max(next(steps, 0), precision * 2.0 ** np.log2(sizes).mean())
    moves = np.diff(numbers)
    digits = np.frexp((moves - np.sort(moves)[len(moves) // 2 :][:1]).round())[1]  # a steady trend costs nothing
    counts = np.bincount(digits)
    counts = counts[counts > 0]
    bits = float(digits.sum() - counts @ np.log2(counts / len(digits)))
    # Few runs of bytes are a float of an earthly size on every record, unless their upper half is constant.
    is_wide = kind[0] == "f" and np.ptp(sizes) > sizes.mean() / 128
    return bits - _FLOAT_BITS - np.count_nonzero(digits) / 4 * is_wide if kind[0] == "f" else bits
