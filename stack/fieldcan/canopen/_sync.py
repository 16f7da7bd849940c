"""What a master broadcasts: SYNC, TIME and NMT. None needs an event loop."""

import threading
from typing import Literal

from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan._support.text import check_choice
from fieldcan.canopen._cycles import SHORTEST_PERIOD_S, Cycles
from fieldcan.canopen._mapping import COB_ID_EXTENDED, COB_ID_MASK, frame_cob_id
from fieldcan.canopen._nmt import SYNC_ID, NmtCommand, check_node_id, nmt_frame
from fieldcan.link._link import Link

NmtName = Literal["start", "stop", "preop", "reset", "reset-comm"]
NMT_COMMANDS: dict[NmtName, NmtCommand] = {
    "start": NmtCommand.START,
    "stop": NmtCommand.STOP,
    "preop": NmtCommand.PRE_OPERATIONAL,
    "reset": NmtCommand.RESET_NODE,
    "reset-comm": NmtCommand.RESET_COMMUNICATION,
}
_START_OF_1984_S, _DAY_MS = 441_763_200, 86_400_000


def send_nmt(link: Link, command: NmtName, node_id: int) -> None:
    """Send an NMT command to one node, or with `node_id` 0 to all. The protocol has no confirmation."""
    check_choice(command, NmtName, "NMT command")
    frame = nmt_frame(NMT_COMMANDS[command], node_id and check_node_id(node_id))
    port = link.tap()
    try:
        port.send(frame)
    finally:
        port.close()


def time_of_day(unix_s: float) -> tuple[int, int]:
    """Days since 1984 and milliseconds after midnight, in UTC."""
    return divmod(max(round((unix_s - _START_OF_1984_S) * 1000), 0), _DAY_MS)


def check_sync(counter_overflow: int, cob_id: int) -> None:
    if counter_overflow and not 2 <= counter_overflow <= 240:
        raise ValueError(f"a SYNC counter overflows at 2 to 240, not {counter_overflow}")
    if not 0 < cob_id <= COB_ID_EXTENDED | COB_ID_MASK:
        raise ValueError(f"a SYNC identifier is 0x001 to 0x7FF or has 29 bits, not {cob_id:#x}")


class SyncProducer(Closing):
    """Sends SYNC every `period_s` from a thread of its own until it is closed; without a period, on each `send`.

    With `counter_overflow` (2 to 240, the value of the nodes' object 0x1019) each frame carries a counter from 1.
    """

    def __init__(
        self, link: Link, period_s: float | None = None, *, counter_overflow: int = 0, cob_id: int = SYNC_ID
    ) -> None:
        if period_s is not None and not SHORTEST_PERIOD_S <= period_s <= threading.TIMEOUT_MAX:
            raise ValueError(f"a SYNC period is at least {SHORTEST_PERIOD_S} s, not {period_s}")
        check_sync(counter_overflow, cob_id)
        self._cob_id = frame_cob_id(cob_id)
        self._counter_overflow = counter_overflow
        self._sent = 0
        self._counting = threading.Lock()
        self._closed = threading.Event()
        self._link = link
        self._port = link.tap()
        self._period_s = period_s
        self._cycles = None if period_s is None else Cycles("sync", [self._offer])

    def send(self) -> None:
        """Send one SYNC now."""
        if self._closed.is_set():
            raise ValueError("this SYNC producer is closed")
        with self._counting:
            self._port.send(self._next_frame())

    def close(self) -> None:
        """Send no more. The link stays open."""
        self._closed.set()
        if self._cycles is not None:
            self._cycles.close()
        self._port.close()

    def _next_frame(self) -> Frame:
        self._sent += 1
        counter = [(self._sent - 1) % self._counter_overflow + 1] if self._counter_overflow else []
        return Frame(self._cob_id & COB_ID_MASK, bytes(counter), bool(self._cob_id & COB_ID_EXTENDED))

    def _offer(self) -> float | None:
        with self._counting:
            self._port.offer(self._next_frame())
        return None if self._link.closed else self._period_s
