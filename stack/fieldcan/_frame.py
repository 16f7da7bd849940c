import functools
from collections.abc import Callable
from typing import NamedTuple

EXTENDED_ID = 1 << 29
"""Marks a 29-bit identifier among those that a port listens to, as this bit does in a CANopen COB-ID."""


class Frame(NamedTuple):
    """One CAN frame. `timestamp_s` is the adapter's clock, for display only: timeouts use `time.monotonic`.

    A remote frame asks for as many bytes as `data` has when it is sent, and has none when it is received.
    """

    can_id: int
    data: bytes = b""
    extended: bool = False
    remote: bool = False
    error: bool = False
    fd: bool = False
    timestamp_s: float = 0.0

    @property
    def bitrate_switch(self) -> bool:
        """Whether it is a CAN FD frame whose data goes at the faster rate."""
        return isinstance(self, _Switching)

    def with_bitrate_switch(self) -> "Frame":
        """The same frame as CAN FD, with its data at the faster rate."""
        return _Switching._make(self._replace(fd=True))


class _Switching(Frame):
    """A class and not a field, since programs unpack a frame's seven."""

    __slots__ = ()


new_frame: Callable[[tuple[int, bytes, bool, bool, bool, bool, float]], Frame] = functools.partial(tuple.__new__, Frame)
"""For hot paths: it takes all seven fields, and skips the named tuple's constructor, which is slow."""
