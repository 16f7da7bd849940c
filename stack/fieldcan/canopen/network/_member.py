"""One node under the manager: identified, configured and only then started, and all that again after any doubt.

Each node has a task and an SDO channel of its own, so none waits for another. A boot-up message, a loss, a fall back to
pre-operational (all that shows of a restart whose message was lost) and a foreign change to an RPDO begin it anew.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Literal

from fieldcan._errors import FieldcanError, LinkError
from fieldcan._frame import Frame
from fieldcan.canopen._entries import Target, configured
from fieldcan.canopen._errors import SdoAborted, SdoTimeout
from fieldcan.canopen._mapping import (
    COB_ID_OFF,
    MAPPING_OFFSET,
    MAX_PDOS,
    RPDO_COMMUNICATION,
    TPDO_COMMUNICATION,
    Key,
    default_mapping,
    frame_cob_id,
    variable_at,
)
from fieldcan.canopen._nmt import NmtState
from fieldcan.canopen.dcf._restoring import STORE_ALL, STORE_TIMEOUT_S, restore
from fieldcan.canopen.dcf._settings import identity_in
from fieldcan.canopen.master._remote_node import RemoteNode
from fieldcan.canopen.master._session import SdoSession
from fieldcan.canopen.master._watch import NodeEvent
from fieldcan.canopen.network._image import Image, Rpdo
from fieldcan.canopen.network._plan import NetworkPlan, NodePlan, planned_number
from fieldcan.canopen.pdo._timing import LAST_SYNCHRONOUS_TYPE
from fieldcan.canopen.pdo._values import Pdo
from fieldcan.link._link import Link

NodeState = Literal[
    "missing", "configuring", "waiting", "started", "operational", "stopped", "lost", "wrong device", "failed"
]
RUNNING: tuple[NodeState, ...] = ("started", "operational")
REPEAT_RPDOS_S = 0.1
_ASK_AGAIN_S = 1.0
_START_S = 1.0  # an earlier heartbeat may have been under way when the node was started
_FIRST_RETRY_S, _LAST_RETRY_S = 2.0, 300.0  # each try may write a node's flash
_DEVICE_TYPE, _REVISION, _SERIAL_NUMBER = (0x1000, 0), (0x1018, 3), (0x1018, 4)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NodeStatus:
    """Where a node stands. `detail` says why, or what was written.

    A node that is `waiting` is configured. It is `started` until its heartbeat says `operational`.
    """

    node_id: int
    name: str
    mandatory: bool
    state: NodeState
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.state}, {self.detail}" if self.detail else self.state


class _WrongDevice(FieldcanError):
    pass


class Member(RemoteNode):
    def __init__(
        self, link: Link, plan: NodePlan, network: NetworkPlan, on_status: Callable[[NodeStatus], None]
    ) -> None:
        super().__init__(link, plan.node_id, plan.settings.dictionary, timeout_s=network.timeout_s)
        self.plan = plan
        self.status = NodeStatus(plan.node_id, plan.name, plan.mandatory, "missing")
        self._has_sync = network.sync_period_s is not None
        self._dictionary = plan.settings.dictionary
        self._rpdo_indexes = [index for index in self._dictionary if 0 <= index - RPDO_COMMUNICATION < MAX_PDOS]
        self.image = Image(self._dictionary, self.describe, self._planned_rpdos())
        self._on_status = on_status
        self._rpdo_period_s = plan.rpdo_period_s or REPEAT_RPDOS_S
        self._started_s = 0.0
        self._is_stored = False
        self._task: asyncio.Task[None] | None = None
        self._stop_inputs: Callable[[], None] = lambda: None

    @property
    def is_ready(self) -> bool:
        return self.status.state in ("waiting", *RUNNING)

    def manage(self) -> None:
        self._begin("missing", "")
        self.subscribe_events(self._follow)

    def let_run(self, may_run: bool) -> None:
        if may_run and self.status.state == "waiting":
            with contextlib.suppress(LinkError):  # the loss is reported next
                self.nmt("start")
                self._started_s = time.monotonic()
                self._watch.nmt_state = None  # so that the next heartbeat is an event, whatever it says
                self._report("started")
                self.send_rpdos(on_sync=False)
        elif not may_run and self.status.state in RUNNING:
            self._halt()
            self._report("waiting", "a mandatory node is not ready")

    def send_rpdos(self, *, on_sync: bool, unless_in: Container[Frame] = ()) -> float:
        """From any thread. Returns the period of those that do not follow SYNC."""
        if self.status.state in RUNNING:
            for rpdo, frame in self.image.frames.items():
                if rpdo.follows_sync == on_sync and frame not in unless_in:
                    self._port.offer(frame)
        return self._rpdo_period_s

    def close(self) -> None:
        if not self.closed:
            self._halt()
        super().close()

    def _halt(self) -> None:
        if self._task is not None:
            self._task.cancel()
        if self.status.state in RUNNING:
            with contextlib.suppress(LinkError):
                self.nmt("preop")

    def _report(self, state: NodeState, detail: str = "") -> None:
        if state not in RUNNING:
            self.image.forget_inputs()
        if (state, detail) != (self.status.state, self.status.detail):
            self.status = NodeStatus(self.node_id, self.plan.name, self.plan.mandatory, state, detail)
            self._on_status(self.status)

    def _follow(self, event: NodeEvent) -> None:
        state = self.status.state
        if event.kind == "rebooted":
            self._begin("configuring", "it has booted")
        elif event.kind == "lost":
            self._begin("lost", "")
        elif event.emergency is not None:
            _log.warning("%s: emergency 0x%04X, %s", self.plan, event.emergency.code, event.emergency.meaning)
        elif event.nmt_state is NmtState.STOPPED and self.is_ready:
            self._report("stopped", "not by this manager; reset it or make it pre-operational")
        elif event.nmt_state is not None and state in ("operational", "stopped"):
            if (event.nmt_state, state) != (NmtState.OPERATIONAL, "operational"):
                self._begin("configuring", f"it left the state {state}")
        elif event.nmt_state is NmtState.OPERATIONAL and state == "started":
            self._report("operational")
        elif event.nmt_state is not None and state == "started":
            self._watch.nmt_state = None
            if time.monotonic() > self._started_s + _START_S:
                self._begin("failed", "it was started, but stays pre-operational", _FIRST_RETRY_S)
        elif event.nmt_state is NmtState.OPERATIONAL and state in ("waiting", "wrong device", "failed"):
            with contextlib.suppress(LinkError):  # it starts by itself, or someone has started all nodes
                self.nmt("preop")

    def _on_write(self, key: Key) -> None:
        super()._on_write(key)
        if RPDO_COMMUNICATION <= key[0] < TPDO_COMMUNICATION and self.is_ready:
            self._connection.on_loop(self._begin, "configuring", "someone has changed an RPDO")

    def _begin(self, state: NodeState, detail: str, pause_s: float = 0) -> None:
        if self.closed:
            return
        if self._task is not None:
            self._task.cancel()
        self._stop_inputs()
        self._task = asyncio.create_task(self._boot_until_done(pause_s))
        self._report(state, detail)

    async def _boot_until_done(self, pause_s: float) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            await asyncio.sleep(pause_s)
            try:
                self._report("waiting", await self._boot())
                return
            except (SdoTimeout, LinkError) as error:
                pause_s, state = _ASK_AGAIN_S, self.status.state
                if self.alive:
                    self._report("failed", str(error))
                else:
                    cause = str(error) if isinstance(error, LinkError) else "it does not answer"
                    self._report("missing" if state == "missing" else "lost", cause)
            except (FieldcanError, ValueError) as error:
                self._report("wrong device" if isinstance(error, _WrongDevice) else "failed", str(error))
                pause_s, retry_s = retry_s, min(2 * retry_s, _LAST_RETRY_S)

    async def _boot(self) -> str:
        self.nmt("preop")
        await self.run(self._check_identity)
        if self.status.state not in ("configuring", "failed"):
            self._report("configuring")
        # A boot that was cut short, here or in an earlier run, may have written all and stored nothing.
        wanted, was_stored, self._is_stored = self.plan.settings, self._is_stored, False
        report = await self._connection.visit(lambda visit: restore(visit, wanted, store=False, force=True), None)
        for entry in report.differences[:1]:
            more = f" (and {len(report.differences) - 1} more)" * (len(report.differences) > 1)
            raise FieldcanError(f"{Target(entry.index, entry.subindex, name=entry.name)}: {entry.problem}{more}")
        if self.plan.store and (report.written or not was_stored):
            await self.write(STORE_ALL, b"save", "d", timeout_s=STORE_TIMEOUT_S)
        self._is_stored = True
        self.image.use(await self.run(self._read_rpdos))
        self._stop_inputs = await self.subscribe_tpdos(self._take_input)
        left_alone = f", {len(report.skipped)} left alone" * bool(report.skipped)
        return f"{len(report.written)} of {report.checked} settings written{left_alone}"

    def _take_input(self, pdo: Pdo) -> None:
        if self.status.state in RUNNING:
            self.image.take(pdo, time.monotonic())

    def _check_identity(self, sdo: SdoSession) -> None:
        def number_in(key: Key) -> int:
            return int.from_bytes(data[:4], "little") if isinstance(data := sdo.read_optional(key, "d"), bytes) else 0

        described, held = variable_at(self._dictionary, _DEVICE_TYPE), number_in(_DEVICE_TYPE)
        # A modular device's type tells its modules too, so of a default only the profile counts.
        mask = 0xFFFF if described is None or described.value is None else 0xFFFF_FFFF
        found = [("device type", (configured(described) or 0) & mask or None, held & mask)]
        for target, number in identity_in(self._dictionary).items():
            # Where only [DeviceInfo] has the number, the device need not tell it.
            if (held := number_in(target.key)) or configured(variable_at(self._dictionary, target.key)):
                found.append((target.name[0].lower() + target.name[1:], number, held))
        for name, key, wanted in (
            ("revision", _REVISION, self.plan.revision),
            ("serial number", _SERIAL_NUMBER, self.plan.serial_number),
        ):
            if wanted is not None:
                found.append((name, wanted, number_in(key)))
        if wrong := [
            f"its {name} is {held:#x}, not {wanted:#x}" for name, wanted, held in found if wanted not in (None, held)
        ]:
            with contextlib.suppress(FieldcanError):
                wrong.append(f"it calls itself {sdo.read(0x1008, 'vs')!r:.60}")
            raise _WrongDevice("; ".join(wrong))

    def _planned_rpdos(self) -> list[Rpdo]:
        """What outputs are checked against until the node has been asked."""
        return [
            Rpdo(index - RPDO_COMMUNICATION + 1, frame_cob_id(cob_id), tuple((*m.key, m.bits) for m in mapping), False)
            for index in self._rpdo_indexes
            if not (cob_id := planned_number(self.plan, (index, 1)) or 0) & COB_ID_OFF
            and (mapping := default_mapping(self._dictionary, index + MAPPING_OFFSET))
        ]

    def _read_rpdos(self, sdo: SdoSession) -> list[Rpdo]:
        def number_in(key: Key) -> int | None:
            with contextlib.suppress(SdoAborted):
                if variable_at(self._dictionary, key) is not None and isinstance(
                    data := sdo.read_optional(key, "d"), bytes
                ):
                    return int.from_bytes(data[:2], "little")
            return None

        rpdos, periods_s = [], [REPEAT_RPDOS_S]
        for index in self._rpdo_indexes:
            parameters = self._connection.entries.pdo(self._connection.transfers, index)
            cob_id = parameters.cob_id() or 0
            if cob_id & COB_ID_OFF or not frame_cob_id(cob_id) or not (mapping := parameters.mapping()):
                continue
            kind, deadline_ms = number_in((index, 2)), number_in((index, 5))
            follows_sync = self._has_sync and kind is not None and kind & 0xFF <= LAST_SYNCHRONOUS_TYPE
            rpdos.append(Rpdo(index - RPDO_COMMUNICATION + 1, frame_cob_id(cob_id), mapping, follows_sync))
            periods_s += [deadline_ms / 2000] if deadline_ms else []
        self._rpdo_period_s = self.plan.rpdo_period_s or min(periods_s)
        return rpdos
