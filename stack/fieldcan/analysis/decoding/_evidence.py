"""Whether the 11-bit frames of a channel are CANopen, and of which nodes; and whether its 29-bit frames are J1939.

Any bus may use CANopen's identifiers, so their content decides. Proof is what hardly happens by chance: a heartbeat,
an SDO request with its reply, an NMT command. A hint is a frame that merely fits, such as an emergency. Hints count
where there is proof on the channel, or no frame that CANopen would not allow. PDOs can hold anything and say nothing.
On a channel that is mostly foreign to CANopen, a proof takes more than a frame or two. No count has an upper limit:
more emergencies must not make a node's emergencies less likely.
"""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from fieldcan.analysis.decoding._lss import MASTER_ID, SLAVE_ID
from fieldcan.canopen import _nmt as nmt
from fieldcan.j1939 import _identifier as j1939
from fieldcan.logs._block import Array

_NAMED, _NAMED_TEXT = -1, "the nodes that you named"
_FOREIGN_IDS, _FRAMES_OF_A_PROOF = 8, 3
_MAX_UNPROVEN_CODES = 64  # more are the values of a signal
_MAX_REMEMBERED_ADDRESSES = 64
_RESERVED_BIT = 1 << 25
_MIN_RESERVED_IDS, _MIN_RESERVED_SHARE, _JUDGED_FRAMES = 3, 0.02, 10_000
_SERVICE_BASES = (nmt.EMCY_BASE, nmt.SDO_REPLY_BASE, nmt.SDO_REQUEST_BASE, nmt.HEARTBEAT_BASE)
_OF_THE_BUS = (nmt.NMT_ID, nmt.SYNC_ID, nmt.TIME_ID, MASTER_ID, SLAVE_ID)


def _byte_set(*values: int) -> Array:
    members = np.zeros(256, np.bool_)
    members[list(values)] = True
    return members


_STATES = _byte_set(*nmt.NmtState, *(state | 0x80 for state in nmt.NmtState if state))
_COMMANDS = _byte_set(*nmt.NmtCommand)
_LSS_COMMANDS = _byte_set(0x04, 0x11, 0x13, 0x15, 0x17, *range(0x40, 0x52), *range(0x5A, 0x5F))
_CODE_CLASSES = _byte_set(*range(0x10, 0xA0), *range(0xF0, 0x100))
_REGISTERS = _byte_set(*(each for each in range(1, 256) if not each & 0x40))
_BLOCK_OR_ABORT = (0x80, 0xA0, 0xA4, 0xC0, 0xC2, 0xC4, 0xC6)
_SDO_OPENINGS = {
    nmt.SDO_REQUEST_BASE: _byte_set(0x40, *range(0x20, 0x30), *_BLOCK_OR_ABORT),
    nmt.SDO_REPLY_BASE: _byte_set(0x60, *range(0x40, 0x50), *_BLOCK_OR_ABORT),
}


def is_pdo_identifier(can_id: int) -> bool:
    return 0x180 < can_id < 0x580 and bool(can_id & 0x7F)


def _is_padded(data: Array, used: int, length: int) -> bool:
    return bool((data[:, used:length] == data[:, used : used + 1]).all())


class CanopenEvidence:
    def __init__(self, given_nodes: Iterable[int]) -> None:
        self.seen: set[int] = set()
        self._given_nodes = set(given_nodes)
        self._proofs: dict[int, str] = {}
        """By node ID; 0 stands for the master."""
        self._hints = {_NAMED: _NAMED_TEXT} if self._given_nodes else {}
        """By identifier."""
        self._misfits: set[int] = set()
        self._addresses: dict[int, set[int]] = {}
        self._codes: dict[int, set[int]] = {}
        self._short_proofs: Counter[tuple[int, str]] = Counter()

    @property
    def state(self) -> tuple[int, ...]:
        """Changes when `covers` may."""
        return len(self._proofs), len(self._hints), len(self._misfits)

    @property
    def _is_pure(self) -> bool:
        """Whether CANopen allows all that was seen. An odd frame of a proven node is that node's flaw."""
        return all(each & 0x780 in _SERVICE_BASES and (each & 0x7F or -1) in self._proofs for each in self._misfits)

    @property
    def is_canopen(self) -> bool:
        return bool(self._proofs or (self._hints and self._is_pure))

    @property
    def grounds(self) -> list[str]:
        return sorted(set((self._proofs or self._hints).values()))

    @property
    def leaves_out(self) -> bool:
        return not all(map(self.covers, self.seen))

    def covers(self, can_id: int) -> bool:
        node = can_id & 0x7F
        if can_id not in _OF_THE_BUS and node and node in self._proofs:
            return True
        if not self.is_canopen or can_id in self._misfits:
            return False
        if not is_pdo_identifier(can_id):
            return can_id in self._hints
        # Nodes need not say anything but their PDOs where a master starts them, or the user knows the bus as CANopen.
        sources = (nmt.NMT_ID, nmt.SYNC_ID, nmt.EMCY_BASE + node, nmt.SDO_REPLY_BASE + node, nmt.HEARTBEAT_BASE + node)
        return self._is_pure and any(each in self._hints for each in (_NAMED, *sources))

    def add(self, can_id: int, remote: bool, length: int, data: Array) -> None:
        """Frames of one identifier and length."""
        self.seen.add(can_id)
        base, node = can_id & 0x780, can_id & 0x7F
        if node in self._given_nodes and (is_pdo_identifier(can_id) or base in _SERVICE_BASES):
            self._proofs[node] = _NAMED_TEXT
        if is_pdo_identifier(can_id) or (node and base in _SERVICE_BASES and node in self._proofs):
            return
        if hint := self._hint(can_id, remote, length, data):
            self._hints[can_id] = hint
        else:
            self._misfits.add(can_id)

    def judge(self) -> None:
        """After each block."""
        needed = _FRAMES_OF_A_PROOF if len(self._misfits) >= _FOREIGN_IDS else 1
        self._proofs |= {node: proof for (node, proof), count in self._short_proofs.items() if count >= needed}

    def _hint(self, can_id: int, remote: bool, length: int, data: Array) -> str | None:
        base, node, first = can_id & 0x780, can_id & 0x7F, data[:, 0]
        if base == nmt.HEARTBEAT_BASE and node:
            return "node guarding" if remote or not length else self._heartbeats(node, length, data)
        if remote or length > 8:
            return None
        if can_id == nmt.NMT_ID:
            fits = length >= 2 and (_COMMANDS[first] & (data[:, 1] < 0x80)).mean() > 0.5
            if fits and length == 2:
                self._short_proofs[0, "NMT commands"] += len(data)
            return "NMT commands" if fits and _is_padded(data, 2, length) else None
        if can_id == nmt.SYNC_ID:
            return "SYNC" if length <= 1 else None
        if can_id == nmt.TIME_ID:
            is_within_a_day, is_proven = (data[:, 3] & 0x0F <= 5).all(), self._proofs or self._short_proofs
            return "TIME" if is_within_a_day and (length == 6 or (length > 6 and is_proven)) else None
        if can_id in (MASTER_ID, SLAVE_ID):
            return "LSS" if length == 8 and _LSS_COMMANDS[first].all() else None
        if base == nmt.EMCY_BASE:
            return self._emergencies(node, data) if length >= 3 else None
        return self._transfers(can_id, data) if base in _SDO_OPENINGS and node and length >= 4 else None

    def _emergencies(self, node: int, data: Array) -> str | None:
        code_class, register = data[:, 1], data[:, 2]
        is_of_the_bus = (code_class >> 4 == 8) & (register == 0)
        fits = (code_class == 0) | (_CODE_CLASSES[code_class] & _REGISTERS[register]) | is_of_the_bus
        if len(codes := self._codes.setdefault(node, set())) <= _MAX_UNPROVEN_CODES:
            codes.update(np.unique(data[:, 0] + 256 * code_class.astype(np.int64)).tolist())
        return "emergencies" if fits.all() and len(codes) <= _MAX_UNPROVEN_CODES else None

    def _heartbeats(self, node: int, length: int, data: Array) -> str | None:
        if _STATES[data[:, 0]].mean() <= 0.5 or not _is_padded(data, 1, length):
            return None
        if length == 1 and data[:, 0].any():
            self._short_proofs[node, "heartbeats"] += len(data)
        # Zeros without end are no boot-up.
        return "heartbeats" if length == 1 or data[:, 0].any() or len(data) < 3 else None

    def _transfers(self, can_id: int, data: Array) -> str | None:
        node = can_id & 0x7F
        opening = _SDO_OPENINGS[can_id & 0x780][data[:, 0]] & (data[:, 2] >= 0x10) & (data[:, 2] < 0xC0)
        addresses = (data[opening, 1:4].astype(np.int64) @ (1, 1 << 8, 1 << 16)).tolist()
        kept = _MAX_REMEMBERED_ADDRESSES // 2
        self._addresses[can_id] = {*addresses[:kept], *addresses[-kept:]}
        requests, replies = (self._addresses.get(base + node, set()) for base in _SDO_OPENINGS)
        if requests & replies:
            self._proofs[node] = "SDO transfers"
        return "SDO frames" if opening.all() or node in self._proofs else None


class J1939Evidence:
    """Some cars have 29-bit identifiers of their own, many of them with the bit that J1939 reserves.

    One usual message of J1939 outweighs those for good, and so does a start without them: values must not just end.
    """

    def __init__(self, name_of: Callable[[int], str]) -> None:
        self.is_foreign = False
        self.has_signs = False
        """Whether any identifier is one that J1939 broadcasts or names. Other protocols count theirs up from 0 too."""
        self._name_of = name_of
        self._is_j1939 = False
        self._reserved_ids: set[int] = set()
        self._frames = self._reserved_frames = 0

    def add(self, can_id: int, length: int, count: int) -> None:
        self._frames += count
        if can_id & _RESERVED_BIT:
            self._reserved_frames += count
            if len(self._reserved_ids) < _MIN_RESERVED_IDS:
                self._reserved_ids.add(can_id)
            return
        pgn = j1939.parse_identifier(can_id).pgn
        self.has_signs = self.has_signs or j1939.is_pdu2(pgn) or bool(pgn > 0x400 and self._name_of(pgn))
        if length == 8 and not self._is_j1939:
            is_claim_or_proprietary = pgn == j1939.PGN_ADDRESS_CLAIMED or pgn >> 8 == 0xFF
            self._is_j1939 = is_claim_or_proprietary or (j1939.is_pdu2(pgn) and bool(self._name_of(pgn)))

    def judge(self) -> bool:
        """After each block. Returns whether the verdict has changed."""
        before, is_common = self.is_foreign, self._reserved_frames >= _MIN_RESERVED_SHARE * self._frames
        self.is_foreign = not self._is_j1939 and (
            before or (is_common and len(self._reserved_ids) >= _MIN_RESERVED_IDS)
        )
        self._is_j1939 |= not self.is_foreign and self._frames >= _JUDGED_FRAMES
        return self.is_foreign != before
