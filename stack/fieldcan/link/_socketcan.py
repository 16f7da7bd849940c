"""Linux's raw CAN socket: python-can opens it, and we read and write it, which is cheaper and needs no `select`.

The kernel lets a socket open on an interface that is down or bus-off, discards frames for one without carrier while
`send` succeeds, and drops received frames when the socket's buffer is full. None of this raises, so we ask. It is
given filters for what the ports listen to, so that others' frames never wake this process.

The numbers are those of linux/can.h, linux/can/raw.h and linux/can/error.h.
"""

import contextlib
import errno
import logging
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterable
from typing import Any

from can.interfaces.socketcan import SocketcanBus
from can.util import dlc2len, len2dlc

from fieldcan._errors import LinkError
from fieldcan._frame import Frame, new_frame
from fieldcan.link._adapter import BATCH_FRAMES, Adapter, Interest, is_ready
from fieldcan.link._netlink import interface_state

# The default holds 30 ms of a saturated bus, and this about half a second. Without CAP_NET_ADMIN, the kernel grants
# at most net.core.rmem_max.
RECEIVE_BUFFER_BYTES = 2 << 20
MAX_FILTERS = 512
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_SOL_CAN_RAW, _CAN_RAW_FILTER = 101, 1
_MEMINFO = struct.Struct("=32xL")  # the ninth number counts drops
_FRAME, _FD_FRAME = struct.Struct("=LBB2x8s"), struct.Struct("=LBB2x64s")  # identifier, length, FD flags, data
_FILTER = struct.Struct("=LL")  # identifier, mask
_TIMESTAMP = struct.Struct("@ll")  # seconds, nanoseconds
_EXTENDED, _REMOTE, _ERROR, _IDENTIFIER = 1 << 31, 1 << 30, 1 << 29, 0x1FFF_FFFF
_ERROR_BUS_OFF, _ERROR_RESTARTED = 0x040, 0x100
_BITRATE_TOLERANCE = 0.05  # the kernel takes the nearest rate that the controller's clock allows

_log = logging.getLogger(__name__)


class KernelAdapter(Adapter):
    def __init__(self, channel: str, bitrate: int | None, listen_only: bool, options: dict[str, Any]) -> None:
        state = interface_state(channel)
        if state and not state.is_can:
            raise LinkError(f"{channel} is no CAN interface; {_choices()}")
        if state and not state.up:
            raise _down(channel, (bitrate or state.bitrate or "BITRATE") if state.has_controller else None)
        self._channel = channel
        self._bus = _open(channel, options)
        self._socket = self._bus.socket
        if self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ENETDOWN:
            self.close()
            raise _down(channel, None)
        # The socket reports a lost interface once. If that wakes the reader but a sender takes it, a blocking read
        # would never return.
        self._socket.setblocking(False)
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, RECEIVE_BUFFER_BYTES)
        self._has_users_filters = bool(options.get("can_filters"))
        self._filter_lock = threading.Lock()
        if state is None:
            return
        self.on_bus, self.bitrate = state.carrier and not state.bus_off, state.bitrate
        self.silent = state.listen_only or (listen_only and state.is_virtual)
        if bitrate and state.bitrate and abs(state.bitrate / bitrate - 1) > _BITRATE_TOLERANCE:
            _log.warning(
                "%s runs at %d bit/s, not %d; only `ip link set` changes that", channel, state.bitrate, bitrate
            )
        if state.listen_only and not listen_only:
            _log.warning("%s only listens, until `ip link set %s type can listen-only off`", channel, channel)

    def receive(self, timeout_s: float) -> tuple[list[Frame], int]:
        if sys.platform == "win32":  # never opened there, which mypy must be told
            raise NotImplementedError
        frames: list[Frame] = []
        signs_of_life = False
        readable = not timeout_s or is_ready(self._socket.fileno(), timeout_s)
        for _ in range((1 if timeout_s else BATCH_FRAMES) if readable else 0):
            try:
                raw, ancillary, flags, _ = self._socket.recvmsg(_FD_FRAME.size, 64)
            except BlockingIOError:
                break
            frames.append(frame := _unpack(raw, ancillary))
            if frame.error and frame.can_id & _ERROR_BUS_OFF:
                self._set_on_bus(False)
                return frames, len(frames)
            if not self.on_bus:  # another program's frame is looped back to us even if it never reaches the wire
                signs_of_life |= bool(
                    frame.can_id & _ERROR_RESTARTED if frame.error else not flags & socket.MSG_DONTROUTE
                )
        if not self.on_bus:  # many drivers leave bus-off without a word
            state = interface_state(self._channel)
            self._set_on_bus(signs_of_life if state is None else state.carrier and not state.bus_off)
        return frames, len(frames)

    def send(self, frame: Frame, timeout_s: float) -> bool:
        word = frame.can_id | frame.extended * _EXTENDED | frame.remote * _REMOTE
        switch = frame.fd and frame.bitrate_switch
        raw = (_FD_FRAME if frame.fd else _FRAME).pack(word, dlc2len(len2dlc(len(frame.data))), switch, frame.data)
        try:
            return is_ready(self._socket.fileno(), timeout_s, to_write=True) and self._socket.send(raw) > 0
        except OSError as error:
            if error.errno in (errno.ENOBUFS, errno.EAGAIN):
                return False
            raise

    def close(self) -> None:
        self._bus.shutdown()

    def narrow(self, interest: Interest) -> None:
        if interest != self.interest:
            self.interest = interest
            self._set_filters()

    def _set_on_bus(self, on_bus: bool) -> None:
        if on_bus != self.on_bus:
            self.on_bus = on_bus
            self._set_filters()

    def _set_filters(self) -> None:
        if self._has_users_filters:
            return
        with self._filter_lock, contextlib.suppress(OSError):  # the socket is closed, or its interface gone
            # During bus-off anybody's frame may be the only sign of its end.
            filters = kernel_filters(self.interest if self.on_bus else Interest(everything=True))
            try:
                self._socket.setsockopt(_SOL_CAN_RAW, _CAN_RAW_FILTER, b"".join(_FILTER.pack(*one) for one in filters))
            except OSError:  # the earlier filters must not stay
                self._socket.setsockopt(_SOL_CAN_RAW, _CAN_RAW_FILTER, _FILTER.pack(0, 0))

    def dropped_frames(self) -> int:
        try:
            return int(_MEMINFO.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[0])
        except (OSError, struct.error):
            return 0


def kernel_filters(interest: Interest) -> list[tuple[int, int]]:
    """Identifiers and masks that pass exactly what is of interest, or some neighbours too if that takes too many."""
    if interest.everything:
        return [(0, 0)]
    wanted = {*interest.ids, *(() if interest.extended else (can_id | _EXTENDED for can_id in interest.extended_ids))}
    coarseness = 0
    while len(filters := _blocks(wanted, coarseness)) >= MAX_FILTERS:
        coarseness += 1
    return filters + [(_EXTENDED, _EXTENDED)] * interest.extended


def _blocks(words: Iterable[int], bits: int) -> list[tuple[int, int]]:
    """Cover the words with aligned blocks of at least 2**bits, joining neighbours into larger ones."""
    filters = []
    starts = {word >> bits << bits for word in words}
    while starts:
        size = 1 << bits
        alone = {start for start in starts if start ^ size not in starts}
        filters += [(start, _EXTENDED | _IDENTIFIER & -size) for start in sorted(alone)]
        starts, bits = {start & ~size for start in starts - alone}, bits + 1
    return filters


def _unpack(raw: bytes, ancillary: list[tuple[int, int, bytes]]) -> Frame:
    fd = len(raw) == _FD_FRAME.size
    word, length, fd_flags, data = (_FD_FRAME if fd else _FRAME).unpack(raw)
    seconds, nanoseconds = _TIMESTAMP.unpack_from(ancillary[0][2]) if ancillary else (time.time(), 0)
    remote = word & _REMOTE != 0
    flags = word >= _EXTENDED, remote, word & _ERROR != 0, fd
    frame = new_frame((word & _IDENTIFIER, b"" if remote else data[:length], *flags, seconds + nanoseconds * 1e-9))
    return frame.with_bitrate_switch() if fd and fd_flags & 1 else frame


def _open(channel: str, options: dict[str, Any]) -> SocketcanBus:
    bus = SocketcanBus.__new__(SocketcanBus)  # its constructor leaves the socket open when it fails
    try:
        SocketcanBus.__init__(bus, channel, **{"fd": True, **options})  # or a monitor would never see FD frames
    except OSError as error:
        if hasattr(bus, "socket"):
            bus.socket.close()
        if error.errno == errno.ENODEV:
            raise LinkError(f"there is no network interface {channel}; {_choices()}") from error
        if error.errno in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT):
            raise LinkError("this kernel offers no SocketCAN; try `sudo modprobe can_raw`") from error
        raise
    return bus


def _down(channel: str, bitrate: int | str | None) -> LinkError:
    settings = f" type can bitrate {bitrate}" if bitrate else ""
    return LinkError(f"CAN interface {channel} is down; bring it up with `sudo ip link set {channel} up{settings}`")


def _choices() -> str:
    names = []
    with contextlib.suppress(OSError):
        names = [name for _, name in socket.if_nameindex() if (state := interface_state(name)) and state.is_can]
    return f"choose from {', '.join(names)}" if names else "check that the adapter is plugged in and has its driver"
