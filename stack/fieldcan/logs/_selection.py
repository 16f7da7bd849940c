"""One set of filters for every tool that reads frames."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan._frame import Frame
from fieldcan._support.text import FIRST_DATE_S
from fieldcan.j1939._identifier import MAX_PGN, PGN_MULTI_PG, Message
from fieldcan.logs._block import ERROR, EXTENDED, FD, Array, FrameBlock, row_of
from fieldcan.logs._clock import Clock

_SLACK_S = 5e-7  # half a microsecond: the difference of two Unix times is not exact
# CANopen's predefined identifiers, by their upper four bits: EMCY, PDOs, SDO and error control.
_FUNCTIONS_OF_A_NODE = (1, *range(3, 13), 14)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which frames or events are wanted. They must pass each condition that is given.

    `ids` are CAN identifiers, or ranges of them. `nodes` are CANopen node IDs and J1939 addresses, as source or
    destination; `addresses` add J1939 addresses alone. `pgns` include the transport frames that carry them. `start_s`
    and `end_s` count from the log's first frame, or are Unix times if 1e9 or more.

    Decoding reads the whole log all the same, so that its state is right, and shows the frames of transfers and
    services only with `raw_frames`. Without decoding, a CANopen node's frames are those of its predefined identifiers.
    """

    nodes: Collection[int] = ()
    pgns: Collection[int] = ()
    channels: Collection[str] = ()
    start_s: float = -math.inf
    end_s: float = math.inf
    raw_frames: bool = False
    ids: Collection[int | range] = ()
    addresses: Collection[int] = ()

    def for_live_frames(self) -> Callable[[Sequence[Frame]], list[Frame]]:
        """A function that keeps the wanted ones of a bus's frames. Give it all of them, in turn."""
        passes = FrameFilter(replace(self, channels=()), ())

        def keep(frames: Sequence[Frame]) -> list[Frame]:
            return list(itertools.compress(frames, passes(FrameBlock.of([row_of(frame, 0) for frame in frames]))))

        is_all = not (self.ids or self.nodes or self.addresses or self.pgns or has_window(self))
        return list if is_all else keep


def has_window(selection: Selection) -> bool:
    return math.isfinite(selection.start_s) or math.isfinite(selection.end_s)


def in_window(selection: Selection, time_s: Array, elapsed_s: Array) -> Array:
    start_s, end_s = selection.start_s, selection.end_s
    after, before = (time_s if limit_s >= FIRST_DATE_S else elapsed_s for limit_s in (start_s, end_s))
    inside: Array = (after >= start_s - _SLACK_S) & (before <= end_s + _SLACK_S)
    return inside


def check_window(selection: Selection, name: str, timed: bool) -> None:
    if has_window(selection) and not timed:
        raise FileFormatError(f"{name}: has no time stamps, so it cannot be filtered by time")


class FrameFilter:
    """Give it every block in turn: it follows the clock and J1939's transfers. `channels` may grow meanwhile."""

    def __init__(self, selection: Selection, channels: Sequence[str]) -> None:
        self._selection, self._channels = selection, channels
        self._clock = Clock()
        self._wanted_transfers: set[tuple[int, int, int]] = set()

    def __call__(self, block: FrameBlock) -> Array:
        """Which rows pass."""
        selection, passes = self._selection, np.ones(len(block), np.bool_)
        if has_window(selection) and len(block):
            passes &= in_window(selection, block.time_s, self._clock.elapsed_s(block.time_s))
        if selection.channels:
            passes &= np.array([name in selection.channels for name in self._channels], np.bool_)[block.channel]
        if selection.ids:
            spans = (each if isinstance(each, range) else range(each, each + 1) for each in selection.ids)
            passes &= np.any([(block.can_id >= span.start) & (block.can_id < span.stop) for span in spans], axis=0)
        if selection.nodes or selection.addresses:
            passes &= self._of_parties(block)
        if selection.pgns:
            passes &= self._of_pgns(block)
        if selection.ids or selection.nodes:
            passes &= block.flags & ERROR == 0  # it has neither
        return passes

    def _of_parties(self, block: FrameBlock) -> Array:
        nodes, can_id = [node for node in self._selection.nodes if 0 < node < 128], block.can_id
        addresses = [*self._selection.nodes, *self._selection.addresses]
        is_addressed = (can_id >> 16 & 0xFF < 0xF0) & np.isin(can_id >> 8 & 0xFF, addresses)
        is_command = (can_id == 0) & (block.length == 2) & np.isin(block.data[:, 1], [0, *nodes] if nodes else [])
        of_node = np.isin(can_id >> 7, _FUNCTIONS_OF_A_NODE) & np.isin(can_id & 0x7F, nodes) | is_command
        return np.where(block.flags & EXTENDED, np.isin(can_id & 0xFF, addresses) | is_addressed, of_node)

    def _of_pgns(self, block: FrameBlock) -> Array:
        from fieldcan.j1939.transport._frames import BAM, PROTOCOLS, RTS, Control, classify
        from fieldcan.j1939.transport._multi_pg import unpack

        wanted, group = self._selection.pgns, block.can_id >> 8 & MAX_PGN
        pgns = np.where(group & 0xF000 == 0xF000, group, group & 0x3FF00)
        passes: Array = np.isin(pgns, list(wanted)) & (block.flags & EXTENDED != 0)
        carriers = [PGN_MULTI_PG, *(pgn for each in PROTOCOLS.values() for pgn in (each.control_pgn, each.data_pgn))]
        places = np.flatnonzero(np.isin(pgns, carriers) & (block.flags & EXTENDED != 0))
        for place, row in zip(places.tolist(), block.take(places).rows(), strict=True):
            if (kind := classify(row.can_id, row.data)) is None:
                contained = unpack(row.can_id, row.data, 0.0) if row.flags & FD else ()
                passes[place] |= any(isinstance(each, Message) and each.pgn in wanted for each in contained)
                continue
            lane, is_packet = kind
            transfer = row.channel, lane, row.can_id & 0xFFFF
            if is_packet:
                passes[place] |= transfer in self._wanted_transfers
            elif control := Control.parse(row.data, lane):
                passes[place] |= control.pgn in wanted
                if control.command in (RTS, BAM):
                    (self._wanted_transfers.add if control.pgn in wanted else self._wanted_transfers.discard)(transfer)
        return passes
