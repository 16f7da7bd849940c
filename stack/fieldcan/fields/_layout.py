"""How well each run of bits passes for one number, from the way that it changes between records.

The records are written down bit by bit, from the top of each field. Where the upper bits of a number stay, the next
one flips at a rate of its own; where they step by one, it carries; where they jump, it is random. A neighbour's bit
does none of that. The likeliest layout takes the fewest bits, with those that name its fields.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fieldcan.fields._field import Field, Numbers, Records, usual_form
from fieldcan.fields._series import Mask

MAX_WIDTH = 32
_WIDTHS = np.arange(1, MAX_WIDTH + 1)
_STYLES = list(itertools.product((False, True), repeat=2))
"""Whether fields are big-endian, and whether they are packed without regard to bytes."""
_PACKED_BITS, _TURN_BITS, _SIGN_BITS = 6, 7, 1.5
_ALIGNED_BITS = {1: 5, 2: 2, 4: 4, 8: 2, 16: 3.5, 24: 10, 32: 6.5}
_SHAPE_BITS = np.array(
    [
        [
            [_ALIGNED_BITS.get(width, 20) if at % min(width, 8) == 0 else 20 for width in _WIDTHS.tolist()]
            for at in range(8)
        ],
        [[4.5 + 0.3 * max(0, width - 16) - (width in (1, 2, 4, 8, 16)) for width in _WIDTHS.tolist()]] * 8,
    ]
)
"""To name a field, by packing, start within the byte, and width."""


def _flip_bits(flips: Numbers, count: Numbers | int) -> Numbers:
    """To say in which of so many records a bit flips."""
    rate = (flips + 0.5) / (count + 1)
    return np.asarray(0.4 * np.log2(count + 1) - flips * np.log2(rate) - (count - flips) * np.log2(1 - rate))


def _count(mask: Mask) -> Numbers:
    return np.asarray(np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.float64))


def _number_bits(old: NDArray[np.int8], new: NDArray[np.int8]) -> Numbers:
    """By top bit and width: what bits cost more as one number than apart. Each has a row, the highest first."""
    steps, carrying_step = new - old, 2 * old - 1
    flipped, total = steps != 0, steps.shape[1]
    flips, links, upper = _count(flipped), np.zeros((len(old), MAX_WIDTH)), steps
    for depth in range(1, min(MAX_WIDTH, len(old))):
        upper, own = upper[:-1], flipped[depth:]
        stays, may_carry = upper == 0, upper == carrying_step[depth:]
        moves, chances, carries = total - _count(stays), _count(may_carry), _count(may_carry & own)
        saved = (chances - _flip_bits(carries, chances)).clip(0) * (2 * carries > chances)
        apart = _count(stays & own)
        more = _flip_bits(apart, total - moves) + moves - saved - _flip_bits(flips[depth:], total)
        # The low bits of a steady slope are lively but not random. A sender may also use them seldom, or never.
        most = np.select([flips[depth:] - apart >= 0.3 * moves, flips[depth:] > 0], [0, 2.5 * np.log2(1 + moves)], 2)
        links[:-depth, depth] = np.minimum(more, most)
        upper = (2 * upper + steps[depth:]).clip(-2, 2)
    # Under a bit that flips all the time, any order is that of a slope's low bits.
    links[flips > 0.35 * total + 10] = links[flips > 0.35 * total + 10].clip(0)
    return links.cumsum(axis=1)


def _turned(costs: Numbers, position: int) -> Numbers:
    """With the option to change the style, which there is between bytes."""
    return costs if position % 8 or not position else np.minimum(costs, costs.min() + _TURN_BITS)


class Layout:
    """All ways to cover the bits that are not `taken` with fields.

    `big_endian_bits` is how much evidence it takes to believe in that byte order.
    """

    def __init__(self, records: Records, taken: frozenset[int], big_endian_bits: float) -> None:
        size = self._size = 8 * records.shape[1]
        self._is_taken = np.isin(np.arange(size), list(taken))
        records = records & np.packbits(~self._is_taken, bitorder="little")
        # A value that goes to and fro between two levels tells its story once.
        pairs = np.hstack([records[:-1], records[1:]])[(records[:-1] != records[1:]).any(axis=1)]
        pairs = pairs[np.unique(np.ascontiguousarray(pairs).view(f"V{size // 4}"), return_index=True)[1]]
        self._old, self._new = np.vsplit(np.unpackbits(pairs.T.copy(), axis=0, bitorder="little").view(np.int8), 2)
        self._varies = (self._old != self._new).any(axis=1)
        self._is_set = np.unpackbits(np.bitwise_and.reduce(records), bitorder="little") > 0
        self._pairs = pairs.reshape(-1, records.shape[1])
        # By style, start and width.
        costs = self._costs = np.concatenate([self._field_bits(False, 0), self._field_bits(True, big_endian_bits)])
        # By style and position: the cheapest way to cover all before it, and all after it.
        self._before, self._after = np.full((2, len(_STYLES), size + MAX_WIDTH + 1), math.inf)
        self._before[:, 0], self._after[:, size] = [_PACKED_BITS * is_packed for _, is_packed in _STYLES], 0
        for start in range(size):
            ahead = self._before[:, start : start + MAX_WIDTH + 1]
            ahead[:, 0] = _turned(ahead[:, 0], start)
            np.minimum(ahead, ahead[:, :1] + costs[:, start], out=ahead)
        for start in reversed(range(size)):
            ahead = self._after[:, start : start + MAX_WIDTH + 1]
            ahead[:, 0] = _turned((costs[:, start] + ahead).min(axis=1), start)

    def _field_bits(self, is_big: bool, order_bits: float) -> Numbers:
        """By packing, start and width."""
        size, varies = self._size, self._varies
        order, starts = np.arange(size) ^ 7 * is_big, np.arange(size)[:, None]
        ends, is_in_a_byte = np.minimum(starts + _WIDTHS, size), starts % 8 + _WIDTHS <= 8
        falling, tops = (order, starts) if is_big else (order[::-1], size - ends)

        def count(mask: Mask) -> Numbers:
            counts = np.concatenate([[0], np.cumsum(mask[order])])
            return np.asarray(counts[ends] - counts[starts])

        costs = _number_bits(self._old[falling], self._new[falling])[tops, _WIDTHS - 1] + order_bits * ~is_in_a_byte
        costs = costs + np.tile(_SHAPE_BITS, (size // 8, 1))
        # Unused bits are ones, and a number seldom stays at the very top of its range.
        is_set = np.append(self._is_set[falling], [False] * 3)
        costs += (is_set[tops] & is_set[tops + 1]) * (1 + (is_set[tops + 2] & is_set[tops + 3]))
        # A spare byte is all ones or zeros. Any other is likelier the top of a number that moves little.
        ones, is_busy = count(self._is_set), (varies | self._is_taken).reshape(-1, 8).any(axis=1)[starts // 8]
        part = np.where(is_busy, np.reshape([0.1, 0.7], (2, 1, 1)) + 0.3 * (ones % _WIDTHS > 0), math.inf)
        spare = np.where(_WIDTHS == 8, np.select([ones == 8, ones == 0], [0, 0.7], 2.8), part)
        costs = np.where(count(varies), costs, np.where(is_in_a_byte, spare, math.inf))
        costs = np.where(count(self._is_taken), np.where(_WIDTHS == 1, 0, math.inf), costs)
        costs[..., starts + _WIDTHS > size] = math.inf
        return np.insert(costs, 0, math.inf, axis=-1)

    def _signed(self, field: Field) -> tuple[Field, float]:
        """With its highest varying bit as a sign; and what speaks for that, by the steps that it makes shorter."""
        idle = next((n for n, bit in enumerate(reversed(field.bits)) if self._varies[bit]), 0)
        field = usual_form(Field(field.start + idle * field.is_big, field.width - idle, "s", field.is_big))
        unsigned, signed = (field._replace(kind=kind).read(self._pairs).reshape(-1, 2) for kind in ("u", "s"))
        steps, signed_steps = (np.abs(each[:, 1] - each[:, 0]).clip(1) for each in (unsigned, signed))
        odds, is_full = np.log2(steps / signed_steps), (unsigned == 2**field.width - 1).any(axis=1)
        # All ones say "no value", unless a packed number passes through them as through any other.
        if field.width % 8 == 0 or signed_steps[is_full].max(initial=0) > 3 * signed_steps[~is_full].sum() / (
            len(odds) or 1
        ):
            odds = odds[~is_full]
        # Large jumps are shorter either way by chance.
        bits = float((odds * np.abs(odds).clip(0, 3) / 2).sum()) - _SIGN_BITS
        bits -= (idle > 0) * (4 if np.count_nonzero(steps > 1) > 20 else 99)  # a few jumps are shorter by chance
        if field.width > 4:
            return field, bits
        # Few levels tell little. All ones among them may well be -1, as in a reverse gear.
        return field, -20 if field.width < 3 else float(np.clip(bits - 4, -1 if is_full.any() and not idle else -20, 1))

    def bits_against(self, field: Field) -> float:
        """By how much the likeliest layout that has this field is behind the likeliest of all.

        All this is a guess, so a long way behind counts for less than its length. Nothing is held against a float.
        """
        if field.kind == "f" or field.width > MAX_WIDTH:
            return 0
        totals = []
        for style, (is_big, _) in enumerate(_STYLES):
            if is_big == field.is_big or field.start % 8 + field.width <= 8:
                start = field.bits[-1] ^ 7 if is_big else field.bits[0]
                own = self._costs[style, start, field.width]
                totals.append(self._before[style, start] + own + self._after[style, start + field.width])
        signed, odds = self._signed(field)
        sign_bits = max(0, -odds) if signed == field else max(0, odds) + _SIGN_BITS * (field.kind == "s")
        return 4 * math.log2(1 + max(0, min(totals) - self._before[:, self._size].min() + sign_bits) / 4)

    def fields(self) -> Iterator[Field]:
        """Those of the likeliest layout."""
        start, turns = 0, self._before[:, 0]
        while start < self._size:
            costs = self._costs[:, start] + self._after[:, start : start + MAX_WIDTH + 1] + turns[:, None]
            style, width = map(int, np.unravel_index(np.argmin(costs), costs.shape))
            field = usual_form(Field(start, width, "u", _STYLES[style][0]))
            if not self._is_taken[field.bits[0]]:
                signed, odds = self._signed(field)
                yield signed if odds > 0 else field
            start += width
            turns = _turned(np.where(np.arange(len(_STYLES)) == style, 0, math.inf), start)
