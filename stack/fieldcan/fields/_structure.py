"""What records tell of their own layout when no value is known: pages, counters, checksums and boundaries.

In a number, a bit flips when the one below carries into it: less often, and at the same time. Bits of different fields
show no such order. Where the records are silent, the layouts that engineers prefer decide.
"""

import functools
from typing import Literal, NamedTuple

import numpy as np

from fieldcan.fields._field import Field, Records, byte_fields
from fieldcan.fields._layout import Layout
from fieldcan.fields._series import varying_bits
from fieldcan.fields._tracing import is_float

Role = Literal["signal", "counter", "checksum", "constant", "multiplexer"]
MAX_PAGES = 64
_FEWEST_RECORDS = 12


class Part(NamedTuple):
    field: Field
    role: Role


def _small_fields(records: Records, widths: range) -> list[Field]:
    """Those within a byte whose ends both vary."""
    varying = varying_bits(records)
    fields = (Field(bit, width) for bit in sorted(varying) for width in widths if bit % 8 + width <= 8)
    return [field for field in fields if field.bits[-1] in varying]


def find_multiplexer(records: Records) -> Field | None:
    """The field that splits the records into pages, each much calmer than their mixture."""
    records = records[:1500]
    flips = np.bitwise_count(records[1:] ^ records[:-1]).sum(axis=0, dtype=np.int64)
    found = []

    @functools.cache
    def is_guarded() -> bool:
        """By a checksum, or by a long counter behind the first byte."""
        counters = _find_counters(records)
        checksum = _find_checksum(records, frozenset(bit for each in counters for bit in each.bits))
        return checksum is not None or any(each.start >= 8 and np.ptp(each.read(records)) >= 7 for each in counters)

    for field in _small_fields(records, range(1, 9)):
        byte = field.start // 8
        if records.shape[1] > 8 and 2 <= byte < records.shape[1] - 1 and field.start % 4:
            continue
        keys = records[:, byte] >> field.start % 8 & (1 << field.width) - 1
        pages = np.count_nonzero(np.bincount(keys))
        if pages > min(MAX_PAGES, len(records) // 4) or np.mean(keys[1:] != keys[:-1]) < 0.3:
            continue
        # Pages mostly come in turn. A value that flickers does not, though others flicker with it.
        turns = np.unique(keys[:-1].astype(np.intp) << 8 | keys[1:], return_counts=True)[1]
        is_in_turn = np.sort(turns)[-pages:].sum() > 0.9 * turns.sum() and np.mean(keys[1:] != keys[:-1]) > 0.9
        if not is_in_turn and field.start not in (0, 4):
            continue
        order = np.argsort(keys, kind="stable")
        paged, is_same_page = records[order], np.diff(keys[order]) == 0
        changes = (paged[1:] ^ paged[:-1])[is_same_page]
        gains = flips / (len(records) - 1) - np.bitwise_count(changes).sum(axis=0, dtype=np.int64) / len(changes)
        gains[byte] = 0
        # A counter calms one byte at most, its checksum, and makes all that moves look wilder.
        least = 0.7 if is_in_turn else max(3, 0.25 * flips.sum() / len(records))
        if gains.sum() > least and (gains.sum() - gains.max() > 0.3 or not is_guarded()):
            found.append((float(gains.sum()), pages, field, int(keys.max())))
    best = max((gain for gain, *_ in found), default=0)
    # Bits of the pages' own values may tell them apart too. A multiplexer counts from about 0, and mostly stands first.
    near = [
        (pages, top > 2 * pages, field.start // 8, field.start % 4 > 0, -field.width, field)
        for gain, pages, field, top in found
        if gain > 0.9 * best
    ]
    if not near:
        return None
    field = min(near)[-1]
    for wider in (Field(field.start, width) for width in (8, 4) if field.start % width == 0 and width >= field.width):
        if np.array_equal(wider.read(records), field.read(records)):
            return wider
    return field


def _find_counters(records: Records) -> list[Field]:
    counters: list[Field] = []
    words, varying = [field for field in byte_fields(records.shape[1]) if field.type == "u16"], varying_bits(records)
    for field in sorted(_small_fields(records, range(2, 9)) + words, key=lambda field: -field.width):
        is_taken = any(set(field.bits) & set(other.bits) for other in counters)
        if is_taken or field.bits[min(field.width - 1, 8)] not in varying:
            continue
        numbers = field.read(records[:600])
        steps = np.diff(numbers) % (np.ptp(numbers) + 1 if field.width <= 8 else 1 << field.width)
        if len(np.unique(numbers)) > 2 and np.mean(steps == 1) > (0.9 if field.width <= 8 else 0.97):
            counters.append(field)
    return counters


def _find_checksum(records: Records, taken: frozenset[int]) -> Field | None:
    """A byte or nibble that follows from the rest, and is no number: a sum, a CRC, or any function that repeats."""
    size, found = records.shape[1], []
    bits = np.unpackbits(records, axis=1, bitorder="little")
    changed = (records[1:] != records[:-1]).any(axis=1)
    if changed.sum() < _FEWEST_RECORDS:
        return None
    rates = (bits[1:] != bits[:-1])[changed].mean(axis=0)
    distinct = np.unique(records[:2000], axis=0)
    for byte in {0, size - 1, *range(size * (size <= 8))}:
        others, own = np.delete(distinct, byte, axis=1), distinct[:, byte]
        total = others.sum(axis=1, dtype=np.uint8)
        is_copy = (others == own[:, None]).all(axis=0).any()
        if not is_copy and taken.isdisjoint(range(8 * byte, 8 * byte + 8)) and len(np.unique(own)) >= 8:
            is_sum, rate = not np.ptp(own - total) or not np.ptp(own + total), rates[8 * byte :][:8].mean()
            # A byte of a value that seldom changes follows from that value's other bits.
            if is_sum or (rate > 0.15 and _is_linear(others, own)):
                found.append((2 + rate + 0.4 * (byte == size - 1) + 0.1 * (byte == 0), Field(8 * byte, 8)))
        for field in (Field(8 * byte, 8), Field(8 * byte, 4), Field(8 * byte + 4, 4)) if byte in (0, size - 1) else ():
            if is_copy or not taken.isdisjoint(field.bits) or rates[field.bits].min() < 0.1:
                continue
            rest = distinct.copy()
            rest[:, byte] &= 0xFF ^ (1 << field.width) - 1 << field.start % 8
            repeats = min(2000, changed[:2000].sum()) - len(distinct)
            # With all its values met again and again, a field of noise would not always have come out the same.
            if len(np.unique(rest, axis=0)) == len(distinct) >= 8 and repeats >= _FEWEST_RECORDS and taken:
                found.append((field.width / 8, field))
    return max(found)[1] if found else None


def _is_linear(others: Records, own: Records) -> bool:
    """Whether each bit of it is an XOR of other bits, as in every CRC."""
    basis: dict[int, int] = {}
    confirmed = 0
    for row, value in zip((others ^ others[0])[1:700], (own ^ own[0])[1:700].tolist(), strict=True):
        word = int.from_bytes(row.tobytes()) << 8 | value
        while word.bit_length() in basis:
            word ^= basis[word.bit_length()]
        if 0 < word < 256:
            return False
        if word:
            basis[word.bit_length()] = word
        confirmed += not word
    return confirmed >= 8


def _floats(records: Records, taken: frozenset[int]) -> list[Field]:
    """Four bytes whose top holds the exponent of an everyday number, above a fraction that is all noise."""
    found: list[Field] = []
    for field in sorted(byte_fields(records.shape[1]), key=lambda field: (field.start % 32 > 0, field.is_big)):
        if field.type == "f32" and taken.isdisjoint(field.bits) and is_float(field, records):
            changes = np.unpackbits(records[1:] ^ records[:-1], axis=1, bitorder="little")[:, field.bits]
            count = changes.any(axis=1).sum()
            rates, size = changes.sum(axis=0) / max(count, 1), np.nanmedian(np.abs(field.read(records)))
            is_noise = count >= _FEWEST_RECORDS and rates[2:12].min() > 0.3 and rates[12:18].min() > 0
            if 1e-3 < size < 1e6 and is_noise and (rates[1:23] <= 1.4 * rates[:22] + 0.1).all():
                found.append(field)
                taken |= set(field.bits)
    return found


def propose(records: Records, taken: frozenset[int], big_endian_bits: float) -> list[Part]:
    """The likeliest fields in records that follow each other, apart from the bits that are `taken`.

    `big_endian_bits` is how much evidence it takes to believe in that byte order.
    """
    parts = []
    if len(records) >= _FEWEST_RECORDS:
        parts = [Part(field, "counter") for field in _find_counters(records) if taken.isdisjoint(field.bits)]
        taken = taken.union(*(part.field.bits for part in parts))
        if checksum := _find_checksum(records, taken):
            parts.append(Part(checksum, "checksum"))
            taken |= set(checksum.bits)
        parts += [Part(field, "signal") for field in _floats(records, taken)]
    varying = varying_bits(records)
    for field in Layout(records, taken.union(*(part.field.bits for part in parts)), big_endian_bits).fields():
        parts.append(Part(field, "constant" if varying.isdisjoint(field.bits) else "signal"))
    return sorted(parts, key=lambda part: min(part.field.bits))
