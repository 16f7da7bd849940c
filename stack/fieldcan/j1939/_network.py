"""What all J1939 nodes of one link and one event loop share: the port, the address table and broadcast reassembly.

A frame is taken apart once, however many nodes there are, and reaches only those that it concerns. What one of them
sends is handed to the others from here, since a port does not hear itself.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from fieldcan._frame import Frame
from fieldcan._link import Link
from fieldcan.j1939._alarm import Alarm
from fieldcan.j1939._claiming import AddressTable
from fieldcan.j1939._identifier import (
    GLOBAL_ADDRESS,
    PGN_ADDRESS_CLAIMED,
    PGN_REQUEST,
    PGN_TRANSPORT_CONTROL,
    PGN_TRANSPORT_DATA,
    Message,
)
from fieldcan.j1939._name import Name
from fieldcan.j1939._reassembly import Reassembler, TransportFault

if TYPE_CHECKING:
    from fieldcan.j1939._node import Node

_FAULT_LOG_INTERVAL_S = 60.0
_log = logging.getLogger(__name__)
_new_tuple = tuple.__new__


@dataclass(eq=False, slots=True)
class Subscription:
    node: "Node"
    callback: Callable[[Message], object]
    pgn: int | None
    source: int | None
    active: bool = True


class Network:
    _open: ClassVar[dict[tuple[Link, asyncio.AbstractEventLoop], "Network"]] = {}

    @classmethod
    def join(cls, link: Link, node: "Node") -> "Network":
        key = link, asyncio.get_running_loop()
        if key not in cls._open:
            cls._open[key] = cls(*key)
        cls._open[key]._nodes += (node,)
        return cls._open[key]

    def __init__(self, link: Link, loop: asyncio.AbstractEventLoop) -> None:
        self.table = AddressTable()
        self.broadcasts = Reassembler()
        self._link, self._loop = link, loop
        self._nodes: tuple[Node, ...] = ()
        self._owners: dict[int, Node] = {}
        # Tuples, so that a callback may subscribe or leave during a delivery. None stands for any source.
        self._by_source: dict[int | None, tuple[Subscription, ...]] = {}
        self._by_pgn: dict[int | None, tuple[Subscription, ...]] = {}
        self._fault_logged_s: dict[int, float] = {}
        self._alarm = Alarm(self._expire_broadcasts)
        self._port = link.attach(self.receive, extended=True, on_state=self._on_link_state)

    def leave(self, node: "Node") -> None:
        self._nodes = tuple(other for other in self._nodes if other is not node)
        self.note_addresses()
        for subscriptions in (*self._by_source.values(), *self._by_pgn.values()):
            for subscription in subscriptions:
                if subscription.node is node:
                    self.unsubscribe(subscription)
        if not self._nodes:
            self._alarm.cancel()
            self._port.close()
            del self._open[self._link, self._loop]

    def note_addresses(self) -> None:
        self._owners = {node.address: node for node in self._nodes if node.address is not None}

    def subscribe(self, subscription: Subscription) -> None:
        index, key = self._place(subscription)
        index[key] = (*index.get(key, ()), subscription)

    def unsubscribe(self, subscription: Subscription) -> None:
        subscription.active = False
        index, key = self._place(subscription)
        if others := tuple(other for other in index.pop(key, ()) if other is not subscription):
            index[key] = others

    def _place(self, subscription: Subscription) -> tuple[dict[int | None, tuple[Subscription, ...]], int | None]:
        if subscription.source is None and subscription.pgn is not None:
            return self._by_pgn, subscription.pgn
        return self._by_source, subscription.source

    def transmit(self, frame: Frame) -> None:
        self._port.send(frame)
        if len(self._nodes) > 1 or frame.can_id >> 8 & 0x3FF00 == PGN_ADDRESS_CLAIMED:
            self._loop.call_soon(self.receive, frame._replace(timestamp_s=time.time()), True)

    def receive(self, frame: Frame, local: bool = False) -> None:
        """The receive path: every 29-bit frame on the bus comes through here."""
        can_id, data, _, remote, _, _, timestamp_s = frame
        if remote:
            return
        source = can_id & 0xFF
        pgn = can_id >> 8 & 0x3FFFF
        destination = GLOBAL_ADDRESS
        if pgn & 0xF000 != 0xF000:
            destination = pgn & 0xFF
            pgn -= destination
        if source in self._owners and not local and pgn != PGN_ADDRESS_CLAIMED:
            self._owners[source]._on_misuse()
        if PGN_REQUEST <= pgn <= PGN_ADDRESS_CLAIMED and not self._take_part(frame, pgn, source, destination):
            return
        # This skips the named tuple's constructor, which would be a third of the time spent here.
        self.deliver(_new_tuple(Message, (pgn, source, destination, data, can_id >> 26, timestamp_s, 0)))

    def deliver(self, message: Message) -> None:
        pgn, source, destination = message[:3]
        by_source = self._by_source
        for subscription in by_source.get(None, ()) + by_source.get(source, ()) + self._by_pgn.get(pgn, ()):
            own = subscription.node.address
            if (
                destination in (GLOBAL_ADDRESS, own)
                and (source != own or pgn == PGN_ADDRESS_CLAIMED)
                and (subscription.pgn is None or subscription.pgn == pgn)
                and subscription.active
            ):
                try:
                    subscription.callback(message)
                except Exception:
                    _log.exception("a callback failed on PGN %d from %d", pgn, source)

    def report(self, fault: TransportFault) -> None:
        now_s = time.monotonic()
        # Joining a bus in the middle of a transfer is no fault of anybody's.
        due = fault.kind != "stray" and now_s >= self._fault_logged_s.get(fault.source, now_s)
        if due:
            self._fault_logged_s[fault.source] = now_s + _FAULT_LOG_INTERVAL_S
        _log.log(logging.WARNING if due else logging.DEBUG, "J1939 %s", fault)
        for node in self._nodes:
            node._on_fault(fault)

    def _take_part(self, frame: Frame, pgn: int, source: int, destination: int) -> bool:
        """Handle the protocol's own frames. Returns whether subscribers get this one too."""
        if pgn in (PGN_TRANSPORT_DATA, PGN_TRANSPORT_CONTROL):
            if destination == GLOBAL_ADDRESS:
                self._on_broadcast_packet(frame)
            elif destination in self._owners:
                self._owners[destination]._on_transport_frame(frame)
            return False
        if pgn == PGN_ADDRESS_CLAIMED:
            if len(frame.data) != 8:
                return False
            self._on_claim(source, Name.from_bytes(frame.data))
        elif pgn == PGN_REQUEST:
            for node in self._nodes:
                node._on_request(frame.data, source, destination)
        return True

    def _on_claim(self, address: int, name: Name) -> None:
        if self.table.names.get(address, name) != name:
            self.broadcasts.forget(address)
        self.table.record(address, name)
        for node in self._nodes:
            node._on_claim(address, name)

    def _on_broadcast_packet(self, frame: Frame) -> None:
        for event in self.broadcasts.feed(frame.can_id, frame.data, time.monotonic()):
            if isinstance(event, Message):
                self.deliver(event._replace(timestamp_s=frame.timestamp_s))
            else:
                self.report(event._replace(timestamp_s=frame.timestamp_s))
        self._alarm.set(self.broadcasts.deadline_s)

    def _expire_broadcasts(self) -> None:
        for fault in self.broadcasts.expire(time.monotonic()):
            self.report(fault._replace(timestamp_s=time.time()))
        self._alarm.set(self.broadcasts.deadline_s)

    def _on_link_state(self, up: bool) -> None:
        # Packets and claims may have passed unseen.
        self.broadcasts = Reassembler()
        self.table.names = {}
        for node in self._nodes:
            node._on_link_state(up)
