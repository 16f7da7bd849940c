"""The master's end of LSS (CiA 305): a device's node ID and bit rate, set by its identity.

Only one device at a time is switched into configuration, so that a command cannot reach its neighbours. Each call
starts and ends with none, whatever an earlier tool or an error left behind.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import astuple

from canopen import lss

from fieldcan._errors import FieldcanError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan.canopen._lss import BIT_TIMING_INDEXES, REPLY_ID, REQUEST_ID, UNCONFIGURED, LssAddress, LssError
from fieldcan.canopen._nmt import check_node_id
from fieldcan.canopen._sync import send_nmt
from fieldcan.canopen.master._fastscan import Fastscan
from fieldcan.canopen.master._scan import find_nodes_blocking
from fieldcan.link._link import Link

_REPLY_TIMEOUT_S = 1.0
_STORE_TIMEOUT_S = 5.0
_BOOT_TIMEOUT_S = 10.0
_MAX_UNREAD_REPLIES = 1000
_SELECTION_GAPS_S = (0.01, 0.2)  # some devices miss frames that follow each other closely
_MANUFACTURER_ERROR = 0xFF


class Lss(Closing):
    """Finds devices without a node ID, and sets node IDs and bit rates. Calls block, and raise `LssError`."""

    BITRATES = tuple(BIT_TIMING_INDEXES)

    def __init__(self, link: Link) -> None:
        self._link = link
        self._replies: queue.Queue[bytes] = queue.Queue(_MAX_UNREAD_REPLIES)
        self._busy = threading.Lock()
        self._port = link.tap(self._on_frame, (REPLY_ID,))

    def close(self) -> None:
        """Leave the bus. The link stays open."""
        self._port.close()

    def find_unconfigured(self, timeout_s: float = 0.1) -> list[LssAddress]:
        """The devices without a node ID, by fastscan. Each bit of an identity that is 1 takes `timeout_s`."""
        if not 0 < timeout_s <= threading.TIMEOUT_MAX:
            raise ValueError(f"a timeout is above 0 s, not {timeout_s}")
        with self._session():
            return Fastscan(self._send, lambda s: bool(self._reply(lss.CS_IDENTIFY_SLAVE, s)), timeout_s).run()

    def address_of(self, node_id: int) -> LssAddress:
        """The identity of a node that has an ID, read by SDO."""
        nodes = find_nodes_blocking(self._link, [node_id])
        if not nodes:
            raise LssError(f"node {node_id} does not answer; scan the bus for its ID")
        if nodes[0].duplicate:
            raise LssError(f"two devices answer as node {node_id}; give the identity on the label, or unplug one")
        if None in astuple(nodes[0].identity):
            raise LssError(f"node {node_id} does not tell its whole identity (0x1018), which LSS needs")
        return LssAddress(*astuple(nodes[0].identity))

    def set_node_id(
        self, address: LssAddress, node_id: int, *, store: bool = True, confirm: Callable[[int], object] | None = None
    ) -> None:
        """Give a device a free ID, restart its communication, and check that it answers there.

        Before a device loses an ID, `confirm` is called with that, and may raise to leave all as it is.
        """
        if self._occupant(check_node_id(node_id)) not in (None, address):
            raise LssError(f"another device is node {node_id} already; choose a free ID")
        with self._session():
            self._select(address)
            old_id = self._ask("tell its node ID", lss.CS_INQUIRE_NODE_ID)[1]
            moves = 1 <= old_id <= 127 and old_id != node_id
            if moves and confirm is not None:
                confirm(old_id)
            self._configure_node_id(node_id)
            try:
                if store:
                    self._store()
            except LssError as error:
                self._configure_node_id(old_id or UNCONFIGURED)
                raise LssError(f"{error}; its ID was put back; without storing, one lasts until power-off") from None
        if moves:  # a device that had no ID restarts by itself
            send_nmt(self._link, "reset-comm", old_id)
        deadline_s = time.monotonic() + _BOOT_TIMEOUT_S
        while self._occupant(node_id) != address:
            if time.monotonic() > deadline_s:
                raise LssError(f"the device took the ID {node_id} but does not answer there; switch it off and on")

    def set_bitrate(self, address: LssAddress, bitrate: int) -> None:
        """Store one of `BITRATES` for the device's next start."""
        if bitrate not in BIT_TIMING_INDEXES:
            raise ValueError(f"LSS has the bit rates {', '.join(map(str, self.BITRATES))}, in bit/s")
        with self._session():
            self._select(address)
            request = (lss.CS_CONFIGURE_BIT_TIMING, 0, BIT_TIMING_INDEXES[bitrate])
            self._order(f"take {bitrate} bit/s", {1: "it does not support that bit rate"}, *request)
            self._store()

    @contextlib.contextmanager
    def _session(self) -> Iterator[None]:
        all_to_waiting = bytes((lss.CS_SWITCH_STATE_GLOBAL, 0))
        with self._busy:
            self._drop_replies()
            self._send(all_to_waiting)
            time.sleep(_SELECTION_GAPS_S[0])
            try:
                yield
            finally:
                with contextlib.suppress(FieldcanError):
                    self._send(all_to_waiting)

    def _occupant(self, node_id: int) -> tuple[int | None, ...] | None:
        return next((astuple(node.identity) for node in find_nodes_blocking(self._link, [node_id])), None)

    def _select(self, address: LssAddress) -> None:
        for gap_s in _SELECTION_GAPS_S:
            for command, number in enumerate(address, lss.CS_SWITCH_STATE_SELECTIVE_VENDOR_ID):
                self._send(bytes((command,)) + number.to_bytes(4, "little"))
                time.sleep(gap_s)
            if self._reply(lss.CS_SWITCH_STATE_SELECTIVE_RESPONSE, _REPLY_TIMEOUT_S):
                return
        raise LssError(f"no device with the identity {address} answers LSS; does it support LSS?")

    def _configure_node_id(self, node_id: int) -> None:
        reasons = {1: "it is out of the device's range"}
        self._order(f"take the node ID {node_id}", reasons, lss.CS_CONFIGURE_NODE_ID, node_id)

    def _store(self) -> None:
        reasons = {1: "it does not support storing", 2: "its memory failed"}
        self._order("store the setting", reasons, lss.CS_STORE_CONFIGURATION)

    def _order(self, action: str, reasons: dict[int, str], *request: int) -> None:
        code, detail = self._ask(action, *request)[1:3]
        if code:
            reasons = {**reasons, _MANUFACTURER_ERROR: f"manufacturer's error {detail}"}
            raise LssError(f"the device did not {action}: {reasons.get(code, f'error {code}')}")

    def _ask(self, action: str, *request: int) -> bytes:
        timeout_s = _STORE_TIMEOUT_S if request[0] == lss.CS_STORE_CONFIGURATION else _REPLY_TIMEOUT_S
        self._drop_replies()
        self._send(bytes(request))
        if reply := self._reply(request[0], timeout_s):
            return reply
        raise LssError(f"the device did not {action}: no answer within {timeout_s:g} s")

    def _send(self, request: bytes) -> None:
        self._port.send(Frame(REQUEST_ID, request.ljust(8, b"\0")))

    def _reply(self, command: int, timeout_s: float) -> bytes | None:
        deadline_s = time.monotonic() + timeout_s
        with contextlib.suppress(queue.Empty):
            while (reply := self._replies.get(timeout=max(deadline_s - time.monotonic(), 0)))[0] != command:
                pass
            return reply
        return None

    def _drop_replies(self) -> None:
        for _ in range(self._replies.qsize()):
            self._replies.get_nowait()

    def _on_frame(self, frame: Frame) -> None:
        if not frame.remote and len(frame.data) == 8:
            with contextlib.suppress(queue.Full):
                self._replies.put_nowait(frame.data)
