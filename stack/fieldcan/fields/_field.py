"""One way to cut a number out of a record."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldcan._support.text import check_choice

Numbers = NDArray[np.float64]
Records = NDArray[np.uint8]
Kind = Literal["u", "s", "f"]


class Field(NamedTuple):
    """`width` bits (up to 64) of an unsigned, signed or floating-point number.

    `start` counts bits in the field's own order: from the lowest bit of byte 0 if it is little-endian, and from the
    highest if it is big-endian. So a field of whole bytes starts at 8 times its offset in either order.
    """

    start: int
    width: int
    kind: Kind = "u"
    is_big: bool = False

    @property
    def type(self) -> str:
        """Such as `u12` or `f32`."""
        return f"{self.kind}{self.width}"

    @property
    def bits(self) -> list[int]:
        """Its bits from the least significant up, each as 8 * byte + bit, which is how a DBC counts."""
        positions = range(self.start, self.start + self.width)
        return [position ^ 7 for position in reversed(positions)] if self.is_big else list(positions)

    def read(self, records: Records) -> Numbers:
        """Its number in each row of bytes. Raises `ValueError` for an unknown kind, or if the rows are too short."""
        check_choice(self.kind, Kind, "kind of field")
        first, end = self.start // 8, (self.start + self.width + 7) // 8
        if end > records.shape[1]:
            raise ValueError(f"{self} ends beyond records of {records.shape[1]} bytes")
        below = -(self.start + self.width) % 8 if self.is_big else self.start % 8
        lowest, *higher = records[:, first:end].T[:: -1 if self.is_big else 1]
        word = lowest.astype(np.uint64) >> below
        for count, byte in enumerate(higher, 1):
            word |= byte.astype(np.uint64) << (8 * count - below)
        spare = 64 - self.width
        if self.kind == "f":
            with np.errstate(invalid="ignore"):  # a signalling NaN
                return np.asarray(word.astype(f"u{self.width // 8}").view(f"f{self.width // 8}"), np.float64)
        word <<= spare
        return np.asarray((word.view(np.int64) if self.kind == "s" else word) >> spare, np.float64)


def usual_form(field: Field) -> Field:
    """Within a byte there is no byte order."""
    is_in_a_byte = field.start % 8 + field.width <= 8
    return Field(field.bits[0], field.width, field.kind) if is_in_a_byte else field


_BYTE_TYPES: list[tuple[Kind, int]] = [(kind, width) for width in (8, 16, 32) for kind in ("u", "s")]
_BYTE_TYPES += [("u", 64), ("f", 32), ("f", 64)]


def byte_fields(size: int) -> list[Field]:
    """Every C integer and float that fits into `size` bytes, at every offset and in both byte orders."""
    return [
        Field(start, width, kind, is_big)
        for kind, width in _BYTE_TYPES
        for is_big in (False, True)[: 1 + (width > 8)]
        for start in range(0, 8 * size - width + 1, 8)
    ]
