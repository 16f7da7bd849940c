"""One CAN adapter, shared by everything in the process.

A receive thread reads the adapter and sorts frames to ports by identifier. A port's callbacks run on the event loop
that attached it, in batches, so no protocol or user code can delay reception. What one port sends also reaches the
link's other ports, as it would on the wire. Waking threads costs more than handling a frame, so on a busy bus the
receive thread lets frames gather for 2 ms. On a single core it may then wait a scheduler tick more, behind an event
loop that never pauses; `catch_up` lets that loop read for itself.

A frame goes straight to the adapter when nothing waits. When the adapter's buffer is full, frames queue in order and
a second thread repeats them until their deadline. Any other adapter error takes the link down; the receive thread
then reopens it until it works again. Bus-off takes it down too, until the controller is back on the bus.
"""

import asyncio
import contextlib
import functools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from fieldcan._errors import LinkError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan._support.trouble import Trouble
from fieldcan.link._adapter import BATCH_FRAMES, Adapter, Interest
from fieldcan.link._port import Listener, Port, Switchboard, WiredPort
from fieldcan.link._settings import BusSettings, open_adapter

if TYPE_CHECKING:
    import can

MAX_QUEUED_FRAMES = 2048
SEND_DEADLINE_S = 1.0
REOPEN_INTERVAL_S = 0.5
_RECEIVE_POLL_S = 0.1
_BUSY_FRAMES_PER_S = 1500
_BATCH_PAUSE_S = 0.002
_SEND_WAIT_S = 0.01
_SEND_RETRY_S = 0.002
_BUS_OFF = "bus-off; check wiring and bit rate, and set restart-ms so that the controller recovers"

_log = logging.getLogger(__name__)


class Link(Closing):
    """An open CAN bus. The arguments are those of `can.Bus`, and python-can's configuration fills in what is not given.

    `interface` may also be a `can.Bus` that is open already: the link becomes its only reader, and leaves it open.
    With `listen_only` the link refuses to send, and puts the adapter into that mode if it has one. Raises `LinkError`
    if the adapter cannot be opened; unless `required`, the link then starts down and keeps trying.
    """

    def __init__(
        self,
        interface: "str | can.BusABC | None" = None,
        channel: str | int | None = None,
        bitrate: int | None = None,
        *,
        listen_only: bool = False,
        required: bool = True,
        **options: Any,
    ) -> None:
        self._open_adapter: Callable[[], Adapter]
        if interface is None or isinstance(interface, str):
            settings = BusSettings.resolve(interface, channel, bitrate, listen_only=listen_only or None, **options)
            for warning in settings.warnings:
                _log.warning("%s", warning)
            self.name = f"{settings.interface} {settings.channel}"
            self._open_adapter = functools.partial(open_adapter, settings)
            listen_only, bitrate = settings.listen_only, settings.bitrate
        elif channel is not None or options:
            raise TypeError("a bus that is open already takes no channel and no options")
        else:
            from fieldcan.link._drivers import borrow

            self.name = str(interface.channel_info)
            self._open_adapter = functools.partial(borrow, interface)
        self._listen_only, self._bitrate = listen_only, bitrate
        self._adapter: Adapter | None = None
        self._fault: str | None = None
        self._broken = self._busy = False
        self._batch_lock = threading.Lock()
        self._closing = threading.Event()
        self._switchboard = Switchboard(self._narrow)
        self._send_lock = threading.RLock()
        self._sending = threading.Condition(self._send_lock)
        self._queue: deque[tuple[Frame, Listener, float]] = deque()
        self._frames_received = self._frames_sent = self._frames_unsent = self._frames_overrun = 0
        self._adapter_drops = self._echoes_due = 0
        self._outage = Trouble(_log, f"CAN link {self.name} is back")
        self._congestion = Trouble(_log, f"CAN link {self.name} takes frames again")
        self._overrun = Trouble(_log, f"CAN link {self.name} is read in time again")
        try:
            self._take(self._open_adapter())
        except Exception as error:  # drivers raise anything, down to NameError for a missing DLL
            if not required and not isinstance(error, ValueError | TypeError):  # no plug mends a wrong option
                self._break(error)
            elif isinstance(error, LinkError):
                raise
            else:
                remedy = "" if isinstance(error, ValueError) else "; check that it is plugged in, up and has its driver"
                raise LinkError(f"cannot open CAN adapter {self.name}: {error}{remedy}") from error

        self._threads = [
            threading.Thread(target=self._receive_forever, name=f"receive {self.name}", daemon=True),
            threading.Thread(target=self._repeat_forever, name=f"send {self.name}", daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @property
    def up(self) -> bool:
        """False while the adapter is lost or bus-off, and once the link is closed."""
        return self._fault is None

    @property
    def closed(self) -> bool:
        """Whether `close` was called."""
        return self._closing.is_set()

    @property
    def silent(self) -> bool:
        """Whether the adapter took listen-only mode, as far as it tells: it then acknowledges nothing.

        What cannot be told is logged as a warning before the adapter is opened.
        """
        return self._adapter is not None and self._adapter.silent

    @property
    def bitrate(self) -> int | None:
        """In bit/s, as the adapter tells it, or else as it was given."""
        return (self._adapter and self._adapter.bitrate) or self._bitrate

    @property
    def queued_frames(self) -> int:
        """How many wait for room in the adapter."""
        return len(self._queue)

    def counters(self) -> dict[str, int]:
        """Frames `received` and `sent`, and those lost: `unsent` by their deadline, `undelivered` to a slow reader."""
        return {
            "received": self._frames_received,
            "sent": self._frames_sent,
            "unsent": self._frames_unsent,
            "undelivered": self._frames_overrun + self._switchboard.dropped,
        }

    def attach(
        self,
        on_frame: Callable[[Frame], None],
        *,
        ids: Iterable[int] = (),
        extended: bool = False,
        everything: bool = False,
        on_state: Callable[[bool], None] | None = None,
        fd: bool = False,
    ) -> Port:
        """Join the bus from a running event loop, on which the callbacks will run.

        The port gets the classic frames with the `ids` (see `Port.listen`), all classic 29-bit frames if `extended`,
        and with `fd` the CAN FD frames among those. With `everything` it gets each frame, error and FD frames too.
        `on_state` is told when the link goes down or is back.
        """
        listener = Listener(on_frame, on_state, extended=extended, everything=everything, fd=fd)
        return self._add(listener, ids, asyncio.get_running_loop())

    def tap(
        self,
        on_frame: Callable[[Frame], None] | None = None,
        ids: Iterable[int] = (),
        on_state: Callable[[bool], None] | None = None,
        *,
        everything: bool = False,
    ) -> Port:
        """Join the bus without an event loop. The callbacks run on the thread that has the frame, so never block."""
        return self._add(Listener(on_frame or (lambda _: None), on_state, everything=everything), ids, None)

    def bus(self) -> "can.BusABC":
        """A python-can bus on this link, for canopen, can-j1939, udsoncan or a logger. Each call gives a new one.

        It gets all frames but its own, those of the link's other users too, and holds up to 50,000 unread ones. Its
        `send` raises `can.CanOperationError` while the link is down. Shutting it down leaves the link open.
        """
        from fieldcan.link._shared_bus import SharedBus

        return SharedBus(self, self._switchboard)

    async def catch_up(self) -> None:
        """Let this loop's ports have the frames that are gathering, before a value is served from what they brought."""
        if self._busy:
            self._receive_batch()
        if self._switchboard.has_waiting_for(asyncio.get_running_loop()):
            await asyncio.sleep(0)

    def close(self) -> None:
        """Give queued frames up to a second to be sent, and release the adapter."""
        if self._closing.is_set():
            return
        with self._sending:
            self._sending.wait_for(lambda: not self._queue, SEND_DEADLINE_S)
            self._closing.set()
            self._sending.notify_all()
        self._set_fault("it is closed")
        for thread in self._threads:
            thread.join(timeout=5)

    def _add(self, listener: Listener, ids: Iterable[int], loop: asyncio.AbstractEventLoop | None) -> Port:
        self._switchboard.add(listener, loop)
        port = WiredPort(listener, self._switchboard, self._send)
        port.listen(ids)
        return port

    def _narrow(self, interest: Interest) -> None:
        if (adapter := self._adapter) is not None:
            adapter.narrow(interest)

    def _take(self, adapter: Adapter) -> None:
        self._adapter, self._broken, self._adapter_drops = adapter, False, 0
        self._switchboard.update()
        self._follow_controller(adapter)

    def _follow_controller(self, adapter: Adapter) -> None:
        with self._sending:
            if not self._broken and not self._closing.is_set():
                self._set_fault(None if adapter.on_bus else _BUS_OFF)

    def _break(self, error: Exception) -> None:
        self._broken = True
        self._set_fault(f"{error}; reopening it")

    def _set_fault(self, fault: str | None) -> None:
        with self._sending:
            changed = (fault is None) != (self._fault is None)
            self._fault = fault
            if not changed:
                return
            self._frames_unsent += len(self._queue)
            self._queue.clear()
            self._sending.notify_all()
            if fault is None:
                self._outage.end(time.monotonic())
            elif not self._closing.is_set():
                self._outage.begin(f"CAN link {self.name} is down: {fault}", time.monotonic())
            self._switchboard.announce(fault is None)

    def _receive_forever(self) -> None:
        checked_s, unasked_before = time.monotonic(), 0
        while not self._closing.is_set():
            if self._broken or (adapter := self._adapter) is None:
                self._set_busy(False)
                self._reopen()
                continue
            if not self._busy:
                self._receive(adapter, _RECEIVE_POLL_S)
            elif self._receive_batch() < BATCH_FRAMES:
                time.sleep(_BATCH_PAUSE_S)
            if (now_s := time.monotonic()) >= checked_s + _RECEIVE_POLL_S:
                # Replies to our own requests do not count: a pause would only slow their transfer.
                unasked = self._frames_received - self._frames_sent
                self._set_busy(unasked - unasked_before > _BUSY_FRAMES_PER_S * (now_s - checked_s))
                checked_s, unasked_before = now_s, unasked
                self._check(adapter, now_s)
        self._set_busy(False)
        _discard(self._adapter)

    def _set_busy(self, busy: bool) -> None:
        with self._batch_lock:
            self._busy = busy

    def _receive_batch(self) -> int:
        """From any thread: while the link is busy, whoever has the lock may read."""
        with self._batch_lock:
            return self._receive(self._adapter, 0) if self._busy and self._adapter and not self._broken else 0

    def _receive(self, adapter: Adapter, timeout_s: float) -> int:
        try:
            frames, count = adapter.receive(timeout_s)
        except Exception as error:
            self._break(error)
            return 0
        self._frames_received += count
        if adapter.on_bus is not (self._fault is None):
            self._follow_controller(adapter)
        if frames:
            if self._echoes_due:
                with self._send_lock:  # the other ports must hear a request before its reply
                    pass
            self._switchboard.deliver(frames)
        return count

    def _check(self, adapter: Adapter, now_s: float) -> None:
        """No driver announces an overrun."""
        if (drops := adapter.dropped_frames()) > self._adapter_drops:
            self._frames_overrun += drops - self._adapter_drops
            self._adapter_drops = drops
            remedy = "lighten its load, or raise net.core.rmem_max"
            self._overrun.begin(f"CAN link {self.name} loses frames, this computer is too slow; {remedy}", now_s)
        else:
            self._overrun.end(now_s)
        for trouble in (self._outage, self._congestion, self._overrun):
            trouble.poll(now_s)

    def _reopen(self) -> None:
        with self._send_lock:
            lost, self._adapter = self._adapter, None
        _discard(lost)
        while not self._closing.wait(REOPEN_INTERVAL_S):
            adapter = None
            try:
                adapter = self._open_adapter()
                # Some drivers open without their hardware, and fail only when read.
                frames, count = adapter.receive(0)
            except Exception as error:
                _log.debug("CAN link %s stays down: %s", self.name, error)
                _discard(adapter)
                continue
            self._take(adapter)
            self._frames_received += count
            self._switchboard.deliver(frames)
            return

    def _send(self, frame: Frame, origin: Listener) -> None:
        if self._listen_only:
            raise LinkError(f"CAN link {self.name} was opened to listen only")
        if frame.can_id >> (29 if frame.extended else 11) or len(frame.data) > (64 if frame.fd else 8):
            raise ValueError(f"{frame} does not fit a CAN frame")
        with self._send_lock:
            if self._fault is None and not self._queue and self._transmit(frame, origin, _SEND_WAIT_S):
                return
            if self._fault is not None:
                raise LinkError(f"CAN link {self.name} is down: {self._fault}")
            if len(self._queue) >= MAX_QUEUED_FRAMES:
                self._give_up_frame()
                raise LinkError(f"CAN link {self.name} takes no frames; is another node there to acknowledge them?")
            self._queue.append((frame, origin, time.monotonic() + SEND_DEADLINE_S))
            self._sending.notify_all()

    def _transmit(self, frame: Frame, origin: Listener, wait_s: float) -> bool:
        if self._switchboard.listeners_for(frame) in ((), (origin,)):
            return self._hand_to_adapter(frame, wait_s)
        heard = frame._replace(data=b"" if frame.remote else frame.data, timestamp_s=time.time())
        self._echoes_due += 1
        try:
            if sent := self._hand_to_adapter(frame, wait_s):
                self._switchboard.deliver((heard,), origin)
            return sent
        finally:
            self._echoes_due -= 1

    def _hand_to_adapter(self, frame: Frame, wait_s: float) -> bool:
        try:
            if self._adapter is None or not self._adapter.send(frame, wait_s):
                return False
        except Exception as error:
            self._break(error)
            return False
        self._frames_sent += 1
        if self._congestion.present and len(self._queue) <= 1:  # not while it only trickles
            self._congestion.end(time.monotonic())
        return True

    def _give_up_frame(self) -> None:
        self._frames_unsent += 1
        text = f"CAN link {self.name}: dropping frames, the send buffer stays full; check wiring and bit rate"
        self._congestion.begin(text, time.monotonic())

    def _repeat_forever(self) -> None:
        while not self._closing.is_set():
            with self._sending:
                self._sending.wait_for(lambda: self._queue or self._closing.is_set())
                if not self._queue:
                    continue
                frame, origin, deadline_s = self._queue[0]
                if time.monotonic() > deadline_s:
                    self._give_up_frame()
                    done = True
                else:
                    done = self._transmit(frame, origin, _SEND_WAIT_S / 10)
                if done and self._queue:
                    self._queue.popleft()
                    self._sending.notify_all()
            if not done:
                time.sleep(_SEND_RETRY_S)


def _discard(adapter: Adapter | None) -> None:
    if adapter is not None:
        with contextlib.suppress(Exception):
            adapter.close()
