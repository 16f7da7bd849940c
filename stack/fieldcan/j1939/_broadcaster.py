"""A node's own parameter groups: at intervals, on change and on request."""

import math
import time
from collections.abc import Callable

from fieldcan.j1939._alarm import Alarm
from fieldcan.j1939._identifier import DEFAULT_PRIORITY, check_message, check_size
from fieldcan.j1939._node import Node
from fieldcan.j1939._requests import CANNOT_RESPOND
from fieldcan.j1939._schedule import Group, Schedule

MIN_INTERVAL_S = 0.001


class Broadcaster:
    """Sends the current data of a node's PGNs, and answers requests for them. It ends with its node.

    An interval of 0 means on change, and None on request only. Nothing goes out while the node has no address.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._schedule = Schedule()
        self._stand_ins: dict[int, Callable[[], None]] = {}
        self._alarm = Alarm(self._send_due)
        node._watchers.append(self._on_address)

    def add(
        self, pgn: int, interval_s: float | None, *, priority: int = DEFAULT_PRIORITY, on_change: bool = False
    ) -> None:
        """Take a PGN on. With `on_change`, changes go out between the regular broadcasts too."""
        check_message(pgn, b"", priority=priority)
        _check_interval(interval_s)
        group = self._schedule.groups[pgn] = Group(pgn, priority, interval_s, on_change)
        self._node._serve(pgn, lambda: CANNOT_RESPOND if group.data is None else group.data)

    def remove(self, pgn: int) -> None:
        self._check_added(pgn)
        del self._schedule.groups[pgn], self._node._answers[pgn]

    def update(self, pgn: int, data: bytes | None) -> None:
        """Set what the PGN says from now on. While that is None, it is not sent and requests are answered "busy"."""
        self._check_added(pgn)
        check_size(data or b"")
        self._schedule.set_data(pgn, None if data is None else bytes(data), time.monotonic())
        self._wake()

    def set_interval(self, pgn: int, interval_s: float | None) -> None:
        self._check_added(pgn)
        _check_interval(interval_s)
        self._schedule.set_interval(pgn, interval_s, time.monotonic())
        self._wake()

    def _add_set(self, key: int, interval_s: float, send: Callable[[], None]) -> None:
        """Time several PGNs as one. `key` is no PGN but is used like one, with data that changes when theirs does."""
        self._schedule.groups[key] = Group(key, DEFAULT_PRIORITY, interval_s)
        self._stand_ins[key] = send

    def _check_added(self, pgn: int) -> None:
        if pgn not in self._schedule.groups:
            raise ValueError(f"PGN {pgn} has not been added")

    def _on_address(self) -> None:
        self._alarm.cancel()
        now_s = time.monotonic()
        for pgn in self._schedule.groups:
            self._schedule.restart(pgn, now_s)
        self._wake()

    def _wake(self) -> None:
        if self._node.address is not None:
            self._alarm.set(self._schedule.deadline_s)

    def _send_due(self) -> None:
        for group in self._schedule.take_due(time.monotonic()):
            if group.pgn in self._stand_ins:
                self._stand_ins[group.pgn]()
            else:
                self._node._offer(group.pgn, group.data or b"", priority=group.priority)
        self._wake()


def _check_interval(interval_s: float | None) -> None:
    if interval_s and not MIN_INTERVAL_S <= interval_s < math.inf:
        raise ValueError(f"an interval is 0, None or at least {MIN_INTERVAL_S} s, not {interval_s}")
