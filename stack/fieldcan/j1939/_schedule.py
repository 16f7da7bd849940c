"""When each parameter group is due. No I/O.

A group's times lie on a fixed grid, so lateness never adds up.
Slots that a short stall has missed are made up for; after a long one they are skipped, to spare the bus a burst.
"""

import math
from dataclasses import dataclass

# A value that changes faster than this goes out at this pace, with its latest state.
MIN_CHANGE_GAP_S = 0.1
MAX_CATCH_UP_S = 0.25


@dataclass
class Group:
    pgn: int
    priority: int
    interval_s: float | None = None
    on_change: bool = False
    data: bytes | None = None
    sent: bytes | None = None
    sent_s: float = -math.inf
    slot_s: float = math.inf

    @property
    def due_s(self) -> float:
        if self.data is None:
            return math.inf
        if (self.on_change or self.interval_s == 0) and self.data != self.sent:
            return min(self.slot_s, self.sent_s + MIN_CHANGE_GAP_S)
        return self.slot_s


class Schedule:
    def __init__(self) -> None:
        self.groups: dict[int, Group] = {}

    @property
    def deadline_s(self) -> float:
        return min((group.due_s for group in self.groups.values()), default=math.inf)

    def set_interval(self, pgn: int, interval_s: float | None, now_s: float) -> None:
        """A new interval begins with a broadcast; the same one again changes nothing."""
        group = self.groups[pgn]
        if interval_s != group.interval_s:
            group.interval_s = interval_s
            self.restart(pgn, now_s)

    def set_data(self, pgn: int, data: bytes | None, now_s: float) -> None:
        group = self.groups[pgn]
        if group.data is None:
            self.restart(pgn, now_s)
        group.data = data

    def restart(self, pgn: int, now_s: float) -> None:
        """Make a group due now, and begin its grid here."""
        group = self.groups[pgn]
        group.slot_s = now_s if group.interval_s else math.inf
        group.sent, group.sent_s = None, -math.inf

    def take_due(self, now_s: float) -> list[Group]:
        """What to send now, in the order in which the groups were added."""
        due = [group for group in self.groups.values() if group.due_s <= now_s]
        for group in due:
            group.sent, group.sent_s = group.data, now_s
            if group.interval_s and group.slot_s <= now_s:
                late_s = now_s - group.slot_s
                skipped = late_s // group.interval_s if late_s > MAX_CATCH_UP_S else 0
                group.slot_s += group.interval_s * (1 + skipped)
        return due
