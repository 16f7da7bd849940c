"""A signal that was found or proposed."""

from dataclasses import dataclass
from typing import NamedTuple

from fieldcan.fields._field import Field
from fieldcan.fields._series import Samples
from fieldcan.fields._structure import Role
from fieldcan.learning._messages import Stream


@dataclass(frozen=True)
class LearntSignal:
    """Its value is `field * scale + offset`, in the frames of `can_id` whose multiplexer is `page`, if that is set.

    `column` is its title in the reference, or None for a proposal. `evidence` says why it is believed, and `doubts`
    what the data leaves open. `no_values` are the raw numbers that were seen to mean "not available".
    """

    name: str
    can_id: int
    is_extended: bool
    field: Field
    page: int | None = None
    role: Role = "signal"
    scale: float = 1
    offset: float = 0
    unit: str = ""
    column: str | None = None
    evidence: str = ""
    doubts: tuple[str, ...] = ()
    no_values: tuple[int, ...] = ()
    is_full_range: bool = False
    """Whether numbers that J1939 reserves were seen to be values."""


def dbc_start(field: Field) -> int:
    return field.bits[-1 if field.is_big else 0]


def bits_text(field: Field) -> str:
    """As a DBC writes it: start bit, length, 1 for little-endian or 0 for big-endian, and the sign."""
    sign = {"u": "+", "s": "-", "f": "- float"}[field.kind]
    return f"{dbc_start(field)}|{field.width}@{int(not field.is_big)}{sign}"


def place_text(stream: Stream, field: Field) -> str:
    return f"{stream.identity}{'' if stream.page is None else f' page {stream.page}'} {bits_text(field)}"


class Entry(NamedTuple):
    """A signal with its frames, and the reference's values on the log's clock."""

    signal: LearntSignal
    stream: Stream
    samples: Samples | None = None
