"""python-can's drivers as adapters, and where they differ from what a `Link` needs."""

import contextlib
import ctypes
import errno
import logging
import re
from typing import Any

import can

from fieldcan._frame import Frame, new_frame
from fieldcan.link._adapter import BATCH_FRAMES, Adapter
from fieldcan.link._python_can import receive

# Each driver's own words for the controller's listen-only mode.
LISTEN_ONLY_OPTIONS: dict[str, dict[str, Any]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False, "single_handle": True},  # only a channel's first handle can set the mode
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "systec": {"state": can.BusState.PASSIVE},
    "vector": {"listen_only": True},
}
_RISK = "it acknowledges frames, and at a wrong bit rate it disturbs the bus"
_FIRST_PROGRAM_DECIDES = "the first program that opens its channel decides the mode"
_DOUBTS = {
    "kvaser": _FIRST_PROGRAM_DECIDES,
    "pcan": "the driver tells only afterwards whether the model has that mode",
    "seeedstudio": "it confirms no command",
    "slcan": "that is up to its firmware",
    "vector": _FIRST_PROGRAM_DECIDES,
}
_KVASER_CAN_BE_SILENT = 0x0020_0000
_MARKING_ECHOES = ("cantact", "etas", "gs_usb", "kvaser", "neovi", "nixnet", "pcan", "vector", "virtual")
# python-can's 16 frames last 2 ms on a busy bus, and an overrun is an error that takes the link down.
_IXXAT_RECEIVE_FRAMES = 1024

_log = logging.getLogger(__name__)


def frame_of(message: can.Message) -> Frame:
    flags = message.is_extended_id, message.is_remote_frame, message.is_error_frame, message.is_fd
    frame = new_frame((message.arbitration_id, bytes(message.data), *flags, message.timestamp))
    return frame.with_bitrate_switch() if message.bitrate_switch else frame


def message_of(frame: Frame) -> can.Message:
    can_id, data, extended, remote, error, fd, time_s = frame
    switch = fd and frame.bitrate_switch
    return can.Message(time_s, can_id, extended, remote, error, None, len(data), bytearray(data), fd, True, switch)


class _ForVirtualBus(can.Message):
    """That bus only deep-copies a message for each receiver. Making each from the frame is much faster."""

    __slots__ = ("_frame",)

    def __init__(self, frame: Frame) -> None:
        self._frame, self.timestamp = frame, frame.timestamp_s

    def __deepcopy__(self, memo: object) -> can.Message:
        return message_of(self._frame)


class DriverAdapter(Adapter):
    """Any python-can bus. It is shut down with the adapter only if `owned`."""

    def __init__(self, bus: can.BusABC, interface: str = "", *, owned: bool = True) -> None:
        self._bus, self._owned = bus, owned
        # Given a timeout, kvaser queues the frame, waits until it is on the wire, and fails if the bus is busy for that
        # long.
        self._plain = interface in ("gs_usb", "kvaser")
        # An echo of our own frame would pass for a second node at our address. SocketCAN marks other programs' frames
        # the same way, and so may a driver that we do not know.
        self._marks_echoes = interface in _MARKING_ECHOES
        self._message_of = _ForVirtualBus if interface == "virtual" and owned else message_of
        self._has_own_errors = interface not in ("", "gs_usb", "socketcan", "socketcand", "udp_multicast", "virtual")

    def receive(self, timeout_s: float) -> tuple[list[Frame], int]:
        frames: list[Frame] = []
        for _ in range(1 if timeout_s else BATCH_FRAMES):
            if (message := receive(self._bus, timeout_s)) is None:
                break
            if message.is_rx or message.is_error_frame or not self._marks_echoes:
                frame = frame_of(message)
                # Other drivers' own error codes must not pass for SocketCAN's classes, such as bus-off.
                frames.append(frame._replace(can_id=0) if frame.error and self._has_own_errors else frame)
        return frames, len(frames)

    def send(self, frame: Frame, timeout_s: float) -> bool:
        try:
            self._bus.send(self._message_of(frame), None if self._plain else timeout_s)
        except Exception as error:
            if _is_buffer_full(error):
                return False
            raise
        return True

    def close(self) -> None:
        if self._owned:
            self._bus.shutdown()


def borrow(bus: can.BusABC) -> DriverAdapter:
    """A bus that the program has opened, and will shut down."""
    package = bus.__class__.__module__.removeprefix("can.interfaces.").partition(".")[0]  # also of a ThreadSafeBus
    return DriverAdapter(bus, package.removeprefix("ics_"), owned=False)


def open_driver(
    interface: str, channel: str, bitrate: int | None, listen_only: bool, options: dict[str, Any]
) -> DriverAdapter:
    options = options | (LISTEN_ONLY_OPTIONS.get(interface, {}) if listen_only else {})
    if bitrate is not None:
        options["bitrate"] = bitrate
    if interface == "pcan" and bitrate is not None and not (options.get("fd") or "timing" in options):
        _check_pcan_bitrate(bitrate)
    if interface == "ixxat":
        options.setdefault("rx_fifo_size", _IXXAT_RECEIVE_FRAMES)
    # Several drivers number their channels and refuse the same digits as text.
    numbered = channel.isdecimal() and interface != "virtual"
    bus = can.Bus(int(channel) if numbered else channel, interface, ignore_config=True, **options)
    adapter = DriverAdapter(bus, interface)
    adapter.silent = listen_only and can_be_silent(interface, channel) and _has_fallen_silent(bus, interface)
    if listen_only and not adapter.silent and can_be_silent(interface, channel):
        _log.warning("%s %s did not take listen-only mode: %s; is another program using it?", interface, channel, _RISK)
    return adapter


def can_be_silent(interface: str, channel: str) -> bool:
    """Whether we can ask for a listen-only mode. The adapter is not opened."""
    if interface == "kvaser":
        # Models without the mode, such as the Leaf Light, accept it and go on acknowledging.
        with contextlib.suppress(Exception):  # no library or no such channel, which opening it will say
            from can.interfaces.kvaser import canlib, constants

            abilities = ctypes.c_uint32()
            canlib.canGetChannelData(int(channel), constants.canCHANNELDATA_CHANNEL_CAP, ctypes.byref(abilities), 4)
            return bool(abilities.value & _KVASER_CAN_BE_SILENT)
    return interface in (*LISTEN_ONLY_OPTIONS, "slcan", "virtual")


def doubt_of_silence(interface: str, channel: str) -> str | None:
    """What to say before an adapter is opened to listen only. Opening SocketCAN changes nothing on the wire."""
    if interface == "socketcan" or (interface == "slcan" and re.match(r"socket://(127\.|localhost:|\[::1\])", channel)):
        return None
    if not can_be_silent(interface, channel):
        lacking = "this kvaser model" if interface == "kvaser" else f"the {interface} driver"
        return f"{lacking} has no listen-only mode: {_RISK}"
    if doubt := _DOUBTS.get(interface):
        return f"{interface} {channel} is asked to listen only, but {doubt}. Without that mode {_RISK}"
    return None


def _has_fallen_silent(bus: Any, interface: str) -> bool:
    """python-can goes on when these drivers refuse the mode."""
    if interface == "vector" and hasattr(bus, "permission_mask"):
        return bool(bus.permission_mask & bus.mask == bus.mask)
    if interface == "pcan" and hasattr(bus, "m_objPCANBasic"):
        from can.interfaces.pcan import basic

        status, mode = bus.m_objPCANBasic.GetValue(bus.m_PcanHandle, basic.PCAN_LISTEN_ONLY)
        return bool((status, mode) == (basic.PCAN_ERROR_OK, basic.PCAN_PARAMETER_ON))
    return True


def _check_pcan_bitrate(bitrate: int) -> None:
    """The driver would join the bus at 500 kbit/s, and disturb it."""
    from can.interfaces.pcan.basic import PCAN_BITRATES

    if bitrate not in PCAN_BITRATES:
        raise ValueError(f"pcan has no bit rate {bitrate}, only {', '.join(map(str, sorted(PCAN_BITRATES)))}")


def _is_buffer_full(error: Exception) -> bool:
    """Whether a failed send is worth repeating on the same adapter. Each driver has its own way to say so."""
    code = getattr(error, "error_code", None) or getattr(error, "errno", None)
    if isinstance(error, can.CanTimeoutError) or code in (errno.ENOBUFS, errno.EAGAIN):
        return True
    text = str(error).lower()
    return any(word in text for word in ("full", "overflow", "no buffer space"))
