"""What every source that asks a CANopen node does: follow the node's state, and poll it while it answers.

A node whose objects cannot be read counts as lost, even if its heartbeat goes on.
"""

import asyncio
import logging
import time
from abc import abstractmethod

from fieldcan import FieldcanError, Link
from fieldcan.canopen import Emergency, NmtState, NodeEvent, Pdo, RemoteNode
from oilgate._errors import SensorOffline
from oilgate._support.clock import wait_at_most
from oilgate._support.quiet import QuietLog
from oilgate.sensor._source import Source

RETRY_S = 0.25
_FAILING_FOR_S = 2.0
_FIRST_READING_S = 30.0  # the manuals allow 150 ms for each reply
_GOLDEN_RATIO = 0.618  # its multiples spread evenly

_log = logging.getLogger(__name__)


class PolledNode(Source):
    def __init__(self, name: str, link: Link, node_id: int, interval_s: float, start_node: bool) -> None:
        super().__init__(name)
        self._link, self._node_id, self._interval_s, self._start_node = link, node_id, interval_s, start_node
        self._problem = self._silence = (
            f"node {node_id} does not answer on {link.name}; check its power, node ID and bit rate, "
            "and that it is set to CANopen"
        )
        self._connected = False
        self._disconnections = 0
        self._emergency_code: int | None = None
        self._due = asyncio.Event()
        self._notices = QuietLog(_log)
        self._task: asyncio.Task[None] | None = None
        self._subscribing: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._node = RemoteNode(self._link, self._node_id)
        self._node.subscribe_events(self._on_event)
        self._task = asyncio.create_task(self._run())

    async def wait_found(self, timeout_s: float) -> None:
        """The time is for the node to answer at all. A slow one needs more for its first reading."""
        try:
            await super().wait_found(timeout_s)
        except SensorOffline:
            if not self._can_answer():
                raise
            await super().wait_found(_FIRST_READING_S)

    async def close(self) -> None:
        if self._subscribing is not None:
            self._subscribing.cancel()
        if self._task is not None:
            self._task.cancel()
            self._node.close()
        self.report_closed()

    @abstractmethod
    async def _poll(self) -> None:
        """Identify the node unless it is `_connected`, and report its readings."""

    @abstractmethod
    def _on_tpdo(self, pdo: Pdo) -> None: ...

    @abstractmethod
    def _on_emergency(self, emergency: Emergency) -> None:
        """`_emergency_code` is still that of the one before."""

    @abstractmethod
    def _give_up(self, error: Exception) -> None:
        """Polling keeps failing: report the node lost."""

    def _can_answer(self) -> bool:
        return self._node.alive and self._node.nmt_state is not NmtState.STOPPED

    def _on_event(self, event: NodeEvent) -> None:
        if event.kind == "lost":
            self._disconnect(self._silence if self._link.up else f"CAN link {self._link.name} is down")
        elif event.nmt_state is NmtState.STOPPED:
            self._disconnect(f"node {self._node_id} was stopped; `oilgate nmt` can start it", answers=True)
        elif event.kind == "rebooted":
            if self._identity is not None:
                self._notices.warning(f"{self.name} has restarted")
                self.report_restart()
            self._emergency_code = None
            self._disconnect(None)
        elif (emergency := event.emergency) is not None:
            if emergency.code != (self._emergency_code or 0):
                self._notices.warning(f"{self.name} reports emergency 0x{emergency.code:04X} ({emergency.meaning})")
            self._on_emergency(emergency)
            self._emergency_code = emergency.code
        elif not self._connected:
            self._due.set()

    def _disconnect(self, problem: str | None, *, answers: bool = False) -> None:
        """Whatever answers next may be another device, which must not be started or decoded as this one."""
        self._connected = False
        self._disconnections += 1
        if not self._node.closed:
            self._node.supervise(keep_started=False)
        self._due.set()
        if problem is not None:
            self.report_lost(problem, answers=answers)

    async def _subscribe_tpdos(self) -> None:
        while True:
            try:
                await self._node.subscribe_tpdos(self._on_tpdo, repeat_s=min(self._interval_s / 2, 1.0))
            except FieldcanError as error:  # polling brings the readings meanwhile
                _log.debug("%s: its TPDOs are unknown: %s", self.name, error)
                await asyncio.sleep(_FAILING_FOR_S)
            else:
                return

    async def _run(self) -> None:
        failing_since_s: float | None = None
        while True:
            self._due.clear()
            try:
                if self._can_answer():
                    await self._poll()
                # Each node has its own moment in the interval, so that the polls of many do not come as one burst.
                pause_s = (self._node_id * _GOLDEN_RATIO * self._interval_s - time.monotonic()) % self._interval_s
                failing_since_s = None
            except Exception as error:  # even after a fault of our own, no old reading may stay current
                _log.debug("%s: polling failed", self.name, exc_info=True)
                failing_since_s, pause_s = failing_since_s or time.monotonic(), RETRY_S
                if not isinstance(error, FieldcanError) or time.monotonic() - failing_since_s >= _FAILING_FOR_S:
                    self._give_up(error)
                    self.report_search_failed()
                    pause_s = _FAILING_FOR_S
            await wait_at_most(self._due, min(pause_s, self._interval_s))
