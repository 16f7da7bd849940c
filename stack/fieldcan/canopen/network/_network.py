"""The manager: its nodes, when they may run, and what it sends by the clock."""

import asyncio
import contextlib
import functools
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from fieldcan._errors import FieldcanError, LinkError
from fieldcan._frame import Frame
from fieldcan._support.blocking import Twin, call, method, subscriber
from fieldcan._support.text import check_choice
from fieldcan.canopen._cycles import Cycle, Cycles
from fieldcan.canopen._entries import Entry, Selector
from fieldcan.canopen._mapping import Key
from fieldcan.canopen._nmt import HEARTBEAT_BASE, TIME_ID, NmtState
from fieldcan.canopen._sync import SyncProducer, time_of_day
from fieldcan.canopen._types import Value
from fieldcan.canopen.master._subscribers import Subscribers
from fieldcan.canopen.network._image import Input, Rpdo
from fieldcan.canopen.network._member import RUNNING, Member, NodeStatus
from fieldcan.canopen.network._plan import NetworkPlan, tpdo_cob_ids
from fieldcan.link._link import Link


class Network:
    """Boots and runs the nodes of a plan. Make it on its event loop, `start` it, and `close` it.

    A `node` argument is an ID or a name from the plan; any other raises `ValueError`. For SDO, open a `RemoteNode` on
    the same link.
    """

    def __init__(self, link: Link, plan: NetworkPlan) -> None:
        self._plan = plan
        self._members = [Member(link, node, plan, self._on_status) for node in plan.nodes]
        self._named = {name: each for each in self._members for name in (each.node_id, each.plan.name) if name}
        self._port = link.tap()
        self._sync = SyncProducer(link, counter_overflow=plan.sync_counter_overflow, cob_id=plan.sync_cob_id)
        self._subscribers: Subscribers[NodeStatus] = Subscribers()
        self._changed = asyncio.Event()
        self._cycles: Cycles | None = None
        self._may_run = self._closed = False

    def start(self) -> None:
        """Begin to boot the nodes, and to send SYNC, TIME and the heartbeat. It does not wait. Only once."""
        if self._cycles is not None or self._closed:
            raise ValueError("a network starts only once")
        plan = self._plan
        timed = (
            (plan.sync_period_s, self._send_sync),
            (plan.heartbeat_s, self._beat),
            (plan.time_period_s, self._send_time),
        )
        cycles: list[Cycle] = [cycle for period_s, cycle in timed if period_s]
        if plan.heartbeat_s:
            self._port.offer(Frame(HEARTBEAT_BASE + plan.manager_id, bytes((NmtState.BOOT_UP,))))
        self._cycles = Cycles(
            "network", cycles + [functools.partial(each.send_rpdos, on_sync=False) for each in self._members]
        )
        for member in self._members:
            member.manage()

    async def wait_started(self, timeout_s: float, *nodes: int | str) -> None:
        """Wait until these nodes, or all, run. Raises `FieldcanError` with the state of those that do not in time."""
        members = [self._member(node) for node in nodes] or self._members
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not self._closed and any(each.status.state not in RUNNING for each in members):
                    await self._changed.wait()
        if self._closed:
            raise LinkError("the network is closed")
        late = [f"{each.plan}: {each.status}" for each in members if each.status.state not in RUNNING]
        if late:
            raise FieldcanError(f"not started within {timeout_s:g} s: {'; '.join(late)}")

    def statuses(self) -> dict[int, NodeStatus]:
        """By node ID, in the plan's order."""
        return {member.node_id: member.status for member in self._members}

    def subscribe(self, callback: Callable[[NodeStatus], object]) -> Callable[[], None]:
        """Call a plain function with each change of a node's status. Returns the function that ends it."""
        return self._subscribers.add(callback)

    def set_outputs(self, node: int | str, values: Mapping[Any, Value], *, physical: bool = False) -> None:
        """Hold these values by entry, and send them whenever the node runs, also after its restart. It never waits.

        With `physical` they are divided by the EDS's factor, and rounded. Raises `ValueError`, and changes nothing,
        for a value that does not fit, an entry that no RPDO carries, or an RPDO that would lack a value or whose
        COB-ID already carries other data.
        """
        member = self._member(node)
        before = member.image.frames.values()
        member.image.hold(values, physical=physical, check_new=self._check_unused)
        if member.plan.rpdo_period_s is None and not self._closed:
            member.send_rpdos(on_sync=False, unless_in=before)

    def release_outputs(self, node: int | str) -> None:
        """Forget the node's outputs and send it no more RPDOs. What it then does is up to the node."""
        self._member(node).image.release()

    def get_input(self, node: int | str, entry: Selector | Entry[Any]) -> Input | None:
        """What the newest TPDO said of the entry. None until one has come, and while the node does not run."""
        return self.get_inputs(node).get(self._member(node).describe(entry).key)

    def get_inputs(self, node: int | str) -> dict[Key, Input]:
        """All of a node's inputs as of one moment, by index and sub-index."""
        return self._member(node).image.inputs(time.monotonic())

    def close(self) -> None:
        """Stop sending, and make the running nodes pre-operational. The link stays open."""
        self._closed = True
        if self._cycles is not None:
            self._cycles.close()
        for member in self._members:
            member.close()
        self._sync.close()
        self._port.close()
        self._changed.set()

    async def __aenter__(self) -> Self:
        """Does not start it, so that outputs can be set first."""
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _member(self, node: int | str) -> Member:
        check_choice(node, self._named, "node")
        return self._named[node]

    def _check_unused(self, rpdo: Rpdo) -> None:
        """Two senders on one identifier would switch a node's outputs to and fro."""
        for member in self._members if rpdo.cob_id else ():
            if rpdo.cob_id in (*tpdo_cob_ids(member.plan), *(each.cob_id for each in member.image.frames)):
                raise ValueError(f"RPDO{rpdo.number}'s COB-ID {rpdo.cob_id:#x} already carries data of {member.plan}")

    def _on_status(self, status: NodeStatus) -> None:
        self._subscribers.tell(status)
        self._changed.set()
        self._changed = asyncio.Event()
        asyncio.get_running_loop().call_soon(self._decide)

    def _decide(self) -> None:
        are_ready = all(member.is_ready for member in self._members if member.plan.mandatory)
        self._may_run = are_ready or (self._may_run and self._plan.on_loss == "continue")
        for member in () if self._closed else self._members:
            member.let_run(self._may_run)

    def _send_sync(self) -> float | None:
        """A node takes these RPDOs at the SYNC after."""
        with contextlib.suppress(LinkError):
            self._sync.send()
        for member in self._members:
            member.send_rpdos(on_sync=True)
        return self._plan.sync_period_s

    def _beat(self) -> float | None:
        state = NmtState.OPERATIONAL if self._may_run else NmtState.PRE_OPERATIONAL
        self._port.offer(Frame(HEARTBEAT_BASE + self._plan.manager_id, bytes((state,))))
        return self._plan.heartbeat_s

    def _send_time(self) -> float | None:
        days, time_ms = time_of_day(time.time())
        self._port.offer(Frame(TIME_ID, struct.pack("<LH", time_ms, days)))
        return self._plan.time_period_s


class BlockingNetwork(Twin[Network]):
    """A `Network` that runs in the background, and which any number of threads may share."""

    def __init__(self, link: Link, plan: NetworkPlan) -> None:
        super().__init__(call(Network, link, plan))

    start = method(Network.start)
    wait_started = method(Network.wait_started)
    statuses = method(Network.statuses)
    subscribe = subscriber(Network.subscribe)
    set_outputs = method(Network.set_outputs)
    release_outputs = method(Network.release_outputs)
    get_input = method(Network.get_input)
    get_inputs = method(Network.get_inputs)
