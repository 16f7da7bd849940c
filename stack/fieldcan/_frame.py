from typing import NamedTuple


class Frame(NamedTuple):
    """One CAN frame. `timestamp_s` is the adapter's clock, for display only: timeouts use `time.monotonic`."""

    can_id: int
    data: bytes = b""
    extended: bool = False
    remote: bool = False
    error: bool = False
    fd: bool = False
    timestamp_s: float = 0.0
