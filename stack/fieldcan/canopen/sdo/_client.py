"""Carrying transfers on one SDO channel of a real bus, with late replies and other masters.

A reply must fit the request (command, object, toggle bit) or it is discarded, and a transfer that was not answered is
aborted by name. A late reply to the very same request cannot be told from a fresh one, so before such a request is
repeated another object is read: a server answers in order, and once that reply is in, nothing older is under way.

`Turns` keeps us out of other masters' transfers. If one crosses ours all the same, only a reply that is surely ours
counts. Otherwise the transfer is begun anew, except a write that the node may have carried out: that is read back.

Waking a thread costs more than a frame does. So the link's receive thread carries a transfer from its first reply to
its end, and only then wakes whoever waits. Block transfers are carried by their caller's thread.
"""

import contextlib
import itertools
import logging
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from fieldcan._errors import FieldcanError, LinkError
from fieldcan._frame import Frame, new_frame
from fieldcan.canopen._errors import Abort, SdoAborted, SdoError, SdoTimeout
from fieldcan.canopen._mapping import COB_ID_EXTENDED, COB_ID_MASK, Key
from fieldcan.canopen._nmt import HEARTBEAT_BASE
from fieldcan.canopen.sdo._block import BlockDownload, BlockUpload
from fieldcan.canopen.sdo._transfer import ABORT, COMMAND_MASK, OBJECT_FRAME, Download, Transfer, Upload
from fieldcan.canopen.sdo._turns import Turns
from fieldcan.link._link import Link

DEFAULT_TIMEOUT_S = 0.5
WAIT_SLICE_S = 0.2  # on Windows, Ctrl-C does not interrupt a wait
LONGEST_TURN_WAIT_S = 10.0
_MAX_CROSSINGS = 12
_KNOCK_S = 0.1
_MAX_QUEUED_REPLIES = 256  # two blocks of a block upload
_MAX_QUEUED_SEGMENTS = 16  # more would expire on a slow bus, and hold up the link's other frames
_MAX_UNANSWERED_KEYS = 16384  # more than can time out within the window
_LATE_REPLY_WINDOW_S = 10.0
_BARRIER_OBJECTS = ((0x1000, 0), (0x1001, 0))  # every node has them
_REPLIES_WITH_OBJECT = (0x40, 0x60, ABORT)

_T = TypeVar("_T", bound=Transfer)
_log = logging.getLogger(__name__)


class SdoTransfers:
    """For one user at a time, which `SdoChannel` sees to. `cob_ids` are those of requests and replies."""

    def __init__(self, link: Link, node_id: int, cob_ids: tuple[int, int]) -> None:
        self.node_id = node_id
        self.boot_count = 0
        self.last_reply_s = -math.inf
        self.closed = False
        self.background = False
        """Whether the present user's work yields to other masters."""
        self.commands: set[Any] = set()
        """The jobs in line that do not. Background work that holds one up stops yielding."""
        self.uses: dict[Key, int] = {}
        """How often each of these objects was accessed. Whoever relies on an object's state adds its key."""
        self.write_watchers: list[Callable[[Key], None]] = []
        """Told, on any thread, of an object that any master is about to write."""
        self.last_write: tuple[Key, bytes] | None = None
        """The newest write by anyone, if it was ours and confirmed."""
        self._link = link
        self._request_id, self._reply_id = (
            (cob_id & COB_ID_MASK, bool(cob_id & COB_ID_EXTENDED)) for cob_id in cob_ids
        )
        self._stray_count = self._echo_count = 0
        self._turns = Turns(time.monotonic())
        self._turn_changed = threading.Event()
        self._crossing: deque[bytes] = deque(maxlen=16)
        self._left_open: Key | None = None
        self._echoes: deque[bytes] | None = deque(maxlen=_MAX_QUEUED_REPLIES)
        """Our requests, until it is clear that the adapter does not give them back as if they were another master's."""
        self._active: Transfer | None = None
        self._on_end: dict[Transfer, Callable[[Any], object]] = {}
        self._inbox: queue.SimpleQueue[Transfer | bytes] = queue.SimpleQueue()
        self._asked_s = 0.0
        self._other_key: Key | None = None
        self._timeout_s = DEFAULT_TIMEOUT_S
        self._unanswered: dict[Key, float] = {}
        self._port = link.tap(self._on_frame, (*cob_ids, HEARTBEAT_BASE + node_id), self._on_link_state)

    @property
    def disturbances(self) -> int:
        """Counts boot-ups, other clients' requests and stray replies: all that may have changed the server's state."""
        return self.boot_count + self._stray_count

    @property
    def time_left_s(self) -> float:
        """Until the awaited reply is overdue."""
        return max(self._asked_s + self._timeout_s - time.monotonic(), 0)

    def is_clear_for(self, key: Key) -> bool:
        """Whether a transfer may `begin` at once, with no other master to wait for and no late reply to fear."""
        self._crossing.clear()
        return time.monotonic() > self._turns.contested_until_s and not (self._unanswered and self._may_be_late(key))

    def read(self, key: Key, timeout_s: float = DEFAULT_TIMEOUT_S) -> bytes:
        return self.upload(key, timeout_s).data

    def upload(self, key: Key, timeout_s: float, *, block: bool = False) -> Upload:
        if block:
            attempt = self._carry(lambda: BlockUpload(key), timeout_s)
            if not _is_declined(attempt) and getattr(attempt.error, "code", None) != Abort.UNKNOWN_COMMAND:
                return _checked(attempt)
        return _checked(self._carry(lambda: Upload(key), timeout_s))

    def write(
        self,
        key: Key,
        data: bytes,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        *,
        block: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        """`progress` gets the bytes sent, several times a second. If it raises, the transfer is aborted."""
        download: Download | None = None
        if block:
            download = self._carry(lambda: BlockDownload(key, data), timeout_s, progress)
        if download is None or _is_declined(download):
            download = self._carry(lambda: Download(key, data), timeout_s, progress)
        if not (download.crossed and self._holds(key, data, timeout_s)):
            _checked(download)
        self.last_write = key, data

    def begin(self, transfer: _T, timeout_s: float, on_end: Callable[[_T], object]) -> None:
        """`on_end` is called once, on any thread. `expire` must be called when no time is left."""
        self._other_key, self._timeout_s, self._asked_s = None, timeout_s, time.monotonic()
        if transfer.key in self.uses:
            self.uses[transfer.key] += 1
        self._on_end[transfer] = on_end
        self._active = transfer
        self._go_on(transfer)

    def expire(self) -> None:
        if (transfer := self._active) is None or self.time_left_s:
            return
        if transfer.outlasts_silence():
            self._go_on(transfer)
        elif self._crossing and self.last_reply_s > self._asked_s:
            self._end(transfer, self._drop_crossed)
        else:
            self._end(transfer, self._give_up)

    def close(self) -> None:
        if (transfer := self._active) is not None and transfer.in_blocks:
            self._abort(transfer.key, Abort.GENERAL)  # or the node would take the next client's requests for segments
        self.closed = True
        self._port.close()
        self._on_link_state(False)

    def _carry(self, make: Callable[[], _T], timeout_s: float, progress: Callable[[int], object] | None = None) -> _T:
        """Returns the transfer that was not crossed, or must not be repeated."""
        for crossings in itertools.count(1):
            transfer = make()
            began_s = None if self.is_clear_for(transfer.key) else self._prepare(transfer, timeout_s)
            if transfer.writes:
                self._announce_write(transfer.key)
            self._await_end(transfer, timeout_s, progress)
            if began_s is not None:
                self._turns.took(time.monotonic() - began_s)
            if not transfer.crossed or transfer.committed or crossings == _MAX_CROSSINGS:
                break
            self._turns.back_off(time.monotonic(), crossings)
        return transfer

    def _prepare(self, transfer: Transfer, timeout_s: float) -> float:
        """Returns the time at which it may begin."""
        key = transfer.key
        if self._may_be_late(key):
            self._read_barrier(key, timeout_s)
        self._await_turn(key, self._free_at_s)
        # Going between a busy master's transfers may cross one. A read takes that risk, and may make it pause.
        if transfer.writes and self._turns.paused_at_s() > time.monotonic():
            self._read_barrier(key, timeout_s)
            latest_s = time.monotonic() + _KNOCK_S
            self._await_turn(key, lambda: max(self._turns.open_until_s, min(self._turns.paused_at_s(), latest_s)))
        if self._left_open is not None:
            self._abort(self._left_open, Abort.GENERAL)
            self._left_open = None
        return time.monotonic()

    def _free_at_s(self) -> float:
        return self._turns.free_at_s(time.monotonic(), background=self.background and not self.commands)

    def _await_turn(self, key: Key, free_at_s: Callable[[], float]) -> None:
        latest_s = time.monotonic() + LONGEST_TURN_WAIT_S
        while True:
            self._turn_changed.clear()
            self._crossing.clear()
            if (wait_s := free_at_s() - time.monotonic()) <= 0:
                return
            if self.closed or not self._link.up:
                raise self._link_error()
            if time.monotonic() > latest_s:
                cause = f"another master has kept its SDO channel busy for {LONGEST_TURN_WAIT_S:g} s; try again later"
                raise SdoError(self.node_id, *key, cause)
            self._turn_changed.wait(min(wait_s, WAIT_SLICE_S))

    def _read_barrier(self, key: Key, timeout_s: float) -> None:
        barrier = _BARRIER_OBJECTS[key == _BARRIER_OBJECTS[0]]
        for crossings in range(1, _MAX_CROSSINGS):
            self._await_turn(key, self._free_at_s)
            self._await_end(upload := Upload(barrier), timeout_s)
            if not upload.crossed:
                break
            self._turns.back_off(time.monotonic(), crossings)
        if isinstance(upload.error, SdoTimeout):
            raise SdoTimeout(self.node_id, *key, f"no answer within {timeout_s:g} s")
        if isinstance(upload.error, LinkError):
            raise upload.error

    def _holds(self, key: Key, data: bytes, timeout_s: float) -> bool:
        with contextlib.suppress(SdoError):
            held = self.read(key, timeout_s)
            return held == data or (len(held) == 4 and held.startswith(data) and not any(held[len(data) :]))
        return False

    def _await_end(self, transfer: Transfer, timeout_s: float, progress: Callable[[int], object] | None = None) -> None:
        inbox, wait_s = self._inbox, timeout_s
        try:
            self.begin(transfer, timeout_s, inbox.put)
            while True:
                try:
                    item = inbox.get(True, wait_s if wait_s < WAIT_SLICE_S else WAIT_SLICE_S)
                except queue.Empty:
                    self.expire()
                else:
                    if item is transfer:
                        return
                    if isinstance(item, bytes) and self._active is transfer:
                        self._on_reply(transfer, item)
                if progress is not None and isinstance(transfer, Download):
                    progress(transfer.sent_bytes)
                wait_s = self.time_left_s
        except BaseException:  # Ctrl-C
            self._end(transfer, self._give_up)
            raise

    def _go_on(self, transfer: Transfer) -> None:
        """Once the last request is out, the reply may be taken on another thread at any moment."""
        ended, requests = transfer.ended, transfer.requests
        self._asked_s = time.monotonic()
        try:
            for request in requests:
                self._send(request)
                if transfer.in_blocks:
                    while self._link.queued_frames > _MAX_QUEUED_SEGMENTS:
                        time.sleep(0.001)
                    self._asked_s = time.monotonic()
                    if self._active is not transfer:
                        return
        except LinkError as error:
            failure = LinkError(*error.args)
            self._end(transfer, lambda _: failure)
        if ended:
            self._end(transfer, transfer.fault and self._fault)

    def _send(self, request: bytes) -> None:
        if self.closed:
            raise self._link_error()
        if (echoes := self._echoes) is not None:
            echoes.append(request)
        self._port.send(new_frame((self._request_id[0], request, self._request_id[1], False, False, False, 0.0)))

    def _abort(self, key: Key, abort_code: int) -> None:
        with contextlib.suppress(LinkError):
            self._send(OBJECT_FRAME.pack(ABORT, *key, abort_code))

    def _on_frame(self, frame: Frame) -> None:
        if frame.remote:
            return
        identifier, data = (frame.can_id, frame.extended), frame.data
        if identifier == self._reply_id:
            self.last_reply_s = time.monotonic()
            if (reply := data if len(data) == 8 else _padded(data)) is None:
                return
            if (transfer := self._active) is None:
                self._discard(reply)
            elif not transfer.in_blocks:
                self._on_reply(transfer, reply)
            elif self._inbox.qsize() < _MAX_QUEUED_REPLIES:
                self._inbox.put(reply)
        elif identifier == self._request_id:
            if data and not self._is_echo(data):
                self._on_foreign_request(data.ljust(8, b"\0"))
        elif data[:1] == b"\0":
            self.boot_count += 1

    def _is_echo(self, request: bytes) -> bool:
        """Once or twice, another master may have asked the very same."""
        if not (echoes := self._echoes) or request not in echoes:
            return False
        while echoes.popleft() != request:
            pass
        self._echo_count += 1
        return self._echo_count > 2

    def _on_foreign_request(self, request: bytes) -> None:
        transfer = self._active
        self._stray_count += 1
        if self._turns.request(request, time.monotonic(), crossed=transfer is not None):
            self._announce_write(_object_of(request))
        self._crossing.append(request)
        self._turn_changed.set()
        if transfer is not None and not transfer.committed:
            if transfer.opened:
                self._end(transfer, self._drop_crossed)
            else:  # the node may have dropped our request for it
                self._timeout_s = min(self._timeout_s, DEFAULT_TIMEOUT_S)

    def _on_reply(self, transfer: Transfer, reply: bytes) -> None:
        crossing = tuple(self._crossing) if self._crossing else ()
        if crossing and any(transfer.could_mistake(reply, request) for request in crossing):
            self._discard(reply)
            if not transfer.committed and reply[1:4] == transfer.name:
                self._end(transfer, self._drop_crossed)
        elif transfer.take(reply):
            if self._unanswered:
                self._unanswered.clear()
            if self._echoes:
                self._echoes = None
            if crossing and not transfer.ended:
                transfer.committed = False
                self._end(transfer, self._drop_crossed)
            else:
                self._go_on(transfer)
        elif self._is_our_abort(transfer, reply):
            self._unanswered.clear()
            transfer.committed = False
            refusal = SdoAborted(self.node_id, *transfer.key, int.from_bytes(reply[4:], "little"))
            self._end(transfer, self._drop_crossed if crossing else lambda _: refusal)  # it may just have been busy
        else:
            self._discard(reply)

    def _end(self, transfer: Transfer, fail: Callable[[Transfer], FieldcanError] | None) -> None:
        if (on_end := self._on_end.pop(transfer, None)) is None:  # a reply and the timeout may race
            return
        self._active = None
        if fail is not None:
            transfer.error = fail(transfer)
        on_end(transfer)

    def _on_link_state(self, up: bool) -> None:
        if not up and (transfer := self._active) is not None:
            self._end(transfer, lambda _: self._link_error())

    def _announce_write(self, key: Key) -> None:
        self.last_write = None
        for watcher in tuple(self.write_watchers):
            watcher(key)

    def _discard(self, reply: bytes) -> None:
        self._stray_count += 1
        self._turns.reply(reply, time.monotonic())
        self._turn_changed.set()
        transfer = self._active
        if transfer is not None and reply[0] & COMMAND_MASK in _REPLIES_WITH_OBJECT and reply[1:4] != transfer.name:
            self._other_key = _object_of(reply)
        _log.debug("node %d: discarded a late or foreign SDO reply, %s", self.node_id, reply.hex(" "))

    def _is_our_abort(self, transfer: Transfer, reply: bytes) -> bool:
        if reply[0] != ABORT or reply[1:4] == transfer.name:
            return reply[0] == ABORT
        # Some servers leave the object out of an abort, or name another when they decline blocks. But after a timeout
        # such an abort may be an old one, and beside another master it may be that one's.
        is_unnamed = not any(reply[1:4]) or (transfer.in_blocks and not transfer.opened)
        return is_unnamed and not self._unanswered and not self._crossing

    def _may_be_late(self, key: Key) -> bool:
        return time.monotonic() - self._unanswered.get(key, -math.inf) < _LATE_REPLY_WINDOW_S

    def _expect_late_reply(self, key: Key) -> None:
        self._unanswered.pop(key, None)
        self._unanswered[key] = time.monotonic()
        if len(self._unanswered) > _MAX_UNANSWERED_KEYS:
            del self._unanswered[next(iter(self._unanswered))]

    def _link_error(self) -> LinkError:
        if self.closed:
            return LinkError(f"node {self.node_id}: its connection is closed")
        return LinkError(f"node {self.node_id}: CAN link {self._link.name} is closed or down")

    def _fault(self, transfer: Transfer) -> SdoError:
        assert transfer.fault is not None
        abort_code, cause = transfer.fault
        if abort_code is not None:
            self._abort(transfer.key, abort_code)
        return SdoError(self.node_id, *transfer.key, cause)

    def _drop_crossed(self, transfer: Transfer) -> SdoError:
        transfer.crossed = True
        self._expect_late_reply(transfer.key)
        if transfer.in_blocks and transfer.opened:  # the node would take the other's requests for segments
            self._abort(transfer.key, Abort.GENERAL)
        elif transfer.opened:  # an abort now would hit the other's transfer
            self._left_open = transfer.key
        cause = "another master keeps breaking into the transfer; pause it, or use another SDO channel"
        if transfer.committed:
            cause = "another master broke into the write, which may or may not have been carried out"
        return SdoError(self.node_id, *transfer.key, cause)

    def _give_up(self, transfer: Transfer) -> SdoTimeout:
        self._expect_late_reply(transfer.key)
        self._abort(transfer.key, Abort.TIMED_OUT)
        cause = f"no answer within {self._timeout_s:g} s"
        if (other := self._other_key) is not None:
            cause = (
                f"within {self._timeout_s:g} s it answered only for another object, 0x{other[0]:04X}:{other[1]}; "
                "its firmware mixes them up, or a second master uses this SDO channel"
            )
        return SdoTimeout(self.node_id, *transfer.key, cause)


def _checked(transfer: _T) -> _T:
    if transfer.error is not None:
        raise transfer.error
    return transfer


def _is_declined(transfer: Transfer) -> bool:
    return isinstance(transfer.error, SdoError) and not transfer.opened


def _object_of(frame: bytes) -> Key:
    return OBJECT_FRAME.unpack(frame)[1:3]


def _padded(reply: bytes) -> bytes | None:
    """A reply of under eight bytes, if it holds all that its command promises."""
    if not reply:
        return None
    if reply[0] & 0xE3 == 0x43:
        needed_bytes = 8 - (reply[0] >> 2 & 3)
    elif reply[0] & COMMAND_MASK == 0x00:
        needed_bytes = 8 - (reply[0] >> 1 & 7)
    else:
        needed_bytes = {0x20: 1, 0x60: 4}.get(reply[0] & COMMAND_MASK, 8)
    return reply.ljust(8, b"\0") if len(reply) >= needed_bytes else None
