"""CANopen on one channel: what each identifier of the predefined connection set means, and the services behind them."""

import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fieldcan._support.text import printable
from fieldcan.analysis.decoding._canopen_node import CanopenNode, Pdo
from fieldcan.analysis.decoding._events import CANOPEN, SDO_MESSAGE, Fields, FrameHandler, Note, Stream, reading_fields
from fieldcan.analysis.decoding._evidence import is_pdo_identifier
from fieldcan.analysis.decoding._knowledge import Knowledge
from fieldcan.analysis.decoding._lss import MASTER_ID, SLAVE_ID, lss_note
from fieldcan.analysis.decoding._sdo import Aborted, Failed, Outcome, Transfer
from fieldcan.analysis.decoding._signals import Reading, Signal
from fieldcan.canopen import _nmt as nmt
from fieldcan.canopen._emcy import decode_emergency
from fieldcan.canopen._entries import address_text
from fieldcan.canopen._errors import Abort, abort_meaning
from fieldcan.canopen._mapping import COB_ID_EXTENDED, COB_ID_OFF, TPDO_COMMUNICATION
from fieldcan.logs._block import EXTENDED, REMOTE
from fieldcan.signals._canopen_names import emergency_meaning

if TYPE_CHECKING:
    from canopen.objectdictionary import ObjectDictionary

SDO_TIMEOUT_S = 2.0
SDO_REQUEST, SDO_REPLY = "SDO request", "SDO reply"
_DIALOGUES = (SDO_REQUEST, SDO_REPLY, "Guard request", "Heartbeat")
_TIME_EPOCH = datetime.datetime(1984, 1, 1)
_SHOWN_BYTES = 48
_MAX_CACHED_TRANSFERS = 128
_STATES = {state.value: state.name.lower().replace("_", "-") for state in nmt.NmtState}
_COMMANDS = {command.value: command.name.lower().replace("_", " ") for command in nmt.NmtCommand} | {
    nmt.NmtCommand.PRE_OPERATIONAL.value: "enter pre-operational"
}
_REGISTER_BITS = ("generic", "current", "voltage", "temperature", "communication", "profile", "bit 6", "manufacturer")
VERBS = {"upload": "read", "download": "write", None: "access to"}

_abort_meaning = functools.lru_cache(maxsize=256)(abort_meaning)


@functools.lru_cache(maxsize=1024)
def _state_note(node: int, byte: int, guarded: bool) -> Note:
    state = _STATES.get(byte & nmt.STATE_MASK) or f"unknown state 0x{byte & nmt.STATE_MASK:02X}"
    fields: Fields = {"node": node, "state": state}
    if guarded or byte > nmt.STATE_MASK:
        return Note("guard_reply", node, fields | {"toggle": byte >> 7}, f"guard reply {state}")
    return Note("heartbeat", node, fields, f"heartbeat {state}")


def _sync_details(data: bytes) -> tuple[str, Fields]:
    return (f"counter {data[0]}", {"counter": data[0]}) if data else ("", {})


def _service_stream(name: str, can_id: int, node: int | None, on_frame: FrameHandler) -> Stream:
    return Stream(
        "frame", name, {"id": can_id}, CANOPEN, node, on_frame=on_frame, hidden=True, counts_once=name in _DIALOGUES
    )


def _shown(data: bytes) -> str:
    head, more = data[:_SHOWN_BYTES], "..." if len(data) > _SHOWN_BYTES else ""
    text = head.rstrip(b"\0").decode("latin-1")
    if len(text) > 4 and text.isascii() and "".join(text.split()).isprintable():
        return f'"{printable(text)}{more}" ({len(data)} bytes)'
    return f"{head.hex(' ').upper()}{more} ({len(data)} bytes)"


class CanopenDecoder:
    def __init__(self, dictionaries: "Mapping[int, ObjectDictionary]", knowledge: Knowledge) -> None:
        self.nodes: dict[int, CanopenNode] = {}
        self.changed = False
        """Set when identifiers may have another meaning than `stream` gave."""
        self._dictionaries = dictionaries
        self._knowledge = knowledge
        for node_id in {*dictionaries, *(each for each in range(1, 128) if knowledge.canopen_device(each, {}, None))}:
            self.node(node_id)

    def node(self, node_id: int) -> CanopenNode:
        if (node := self.nodes.get(node_id)) is None:
            node = self.nodes[node_id] = CanopenNode(node_id, self._dictionaries.get(node_id), self._knowledge)
        return node

    def stream(self, can_id: int, flags: int, length: int, *, predefined: bool) -> Stream | None:
        """None for a frame that CANopen does not explain. Without `predefined`, only a configured PDO counts."""
        pdo = self._configured_pdo(can_id | COB_ID_EXTENDED * bool(flags & EXTENDED), can_id)
        if flags & EXTENDED or not predefined:
            return None if flags & REMOTE else pdo
        stream = self._service(can_id, bool(flags & REMOTE), length) or pdo or self._predefined_pdo(can_id)
        if stream and flags & REMOTE and stream.on_frame is None:
            return Stream("frame", f"{stream.name} remote request", {"id": can_id}, CANOPEN, stream.node)
        return stream

    def _service(self, can_id: int, remote: bool, length: int) -> Stream | None:
        base, node = can_id & 0x780, can_id & 0x7F
        if remote or (base == nmt.HEARTBEAT_BASE and not length):  # some loggers lose the remote flag
            guarded = base == nmt.HEARTBEAT_BASE and node
            return _service_stream("Guard request", can_id, node, self._on_guard) if guarded else None
        if can_id == nmt.SYNC_ID and length <= 1:
            return Stream("sync", "SYNC", {}, CANOPEN, details=_sync_details)
        for fits, name, of_node, on_frame in (
            (can_id == nmt.NMT_ID and length >= 2, "NMT", False, self._on_nmt),
            (can_id == nmt.TIME_ID and length >= 6, "TIME", False, self._on_time),
            (can_id in (MASTER_ID, SLAVE_ID) and length == 8, "LSS", False, self._on_lss),
            (base == nmt.EMCY_BASE and length >= 3, "EMCY", True, self._on_emergency),
            (base == nmt.SDO_REQUEST_BASE and length >= 4, SDO_REQUEST, True, self._on_sdo),
            (base == nmt.SDO_REPLY_BASE and length >= 4, SDO_REPLY, True, self._on_sdo),
            (base == nmt.HEARTBEAT_BASE, "Heartbeat", True, self._on_heartbeat),
        ):
            if fits and (node or not of_node):
                return _service_stream(name, can_id, node if of_node else None, on_frame)
        return None

    def _configured_pdo(self, cob_id: int, can_id: int) -> Stream | None:
        users = [
            (pdo.layout is not None, index >= TPDO_COMMUNICATION, node.node_id, pdo)
            for node in self.nodes.values()
            for index, pdo in node.pdos.items()
            if pdo.cob_id == cob_id and not cob_id & COB_ID_OFF
        ]
        if not users or not can_id:
            return None
        _, _, node_id, pdo = max(users, key=lambda user: user[:3])  # the producer's view before a consumer's
        fields = {"node": node_id, "pdo": pdo.name, "id": can_id}
        device, on_latest = self.nodes[node_id].device, functools.partial(self._on_pdo, self.nodes[node_id], pdo)
        is_watched = device is not None and any(each.key in device.watched for each in pdo.mapping)
        return Stream("pdo", pdo.name, fields, CANOPEN, node_id, pdo.layout, on_latest=on_latest, is_watched=is_watched)

    def _on_pdo(self, node: CanopenNode, pdo: Pdo, data: bytes) -> None:
        revision = node.revision
        node.on_pdo(pdo, data)
        self.changed |= node.revision != revision

    @staticmethod
    def _predefined_pdo(can_id: int) -> Stream | None:
        node = can_id & 0x7F
        if not is_pdo_identifier(can_id):
            return None
        name = f"{'T' if can_id & 0x80 else 'R'}PDO{(can_id - 0x80) >> 8}"
        return Stream("pdo", name, {"node": node, "pdo": name, "id": can_id}, CANOPEN, node)

    def expire(self, time_s: float, *, at_end: bool) -> list[Note]:
        notes: list[Note] = []
        for node in self.nodes.values():
            late = time_s - node.sdo.last_frame_s > SDO_TIMEOUT_S
            if late or at_end:
                outcomes = node.sdo.give_up("the log ends" if at_end else "the timeout", could_go_on=not late)
                notes += self._sdo_notes(node, outcomes)
            if at_end and node.device:
                notes += node.device.finish()
        return notes

    def _on_nmt(self, _can_id: int, data: bytes, _time_s: float) -> Sequence[Note]:
        command = _COMMANDS.get(data[0], f"unknown command 0x{data[0]:02X}")
        text = f"NMT {command}" + ("" if data[1] else ", all nodes")
        return (Note("nmt", data[1], {"node": data[1], "command": command}, text),)

    def _on_time(self, _can_id: int, data: bytes, _time_s: float) -> Sequence[Note]:
        milliseconds, days = int.from_bytes(data[:4], "little") & 0x0FFF_FFFF, int.from_bytes(data[4:6], "little")
        moment = _TIME_EPOCH + datetime.timedelta(days=days, milliseconds=milliseconds)
        text = moment.isoformat(timespec="milliseconds")
        return (Note("time", None, {"value": text}, f"TIME {text}"),)

    def _on_lss(self, can_id: int, data: bytes, _time_s: float) -> Sequence[Note]:
        return (lss_note(can_id, data),)

    def _on_emergency(self, can_id: int, data: bytes, _time_s: float) -> Sequence[Note]:
        node, emergency = can_id & 0x7F, decode_emergency(data)
        assert emergency is not None
        meaning, extra = emergency_meaning(emergency.code, self.node(node).profile), data[3:8].hex()
        errors = [name for bit, name in enumerate(_REGISTER_BITS) if emergency.register >> bit & 1]
        fields = {"node": node, "code": emergency.code, "meaning": meaning, "register": emergency.register}
        text = f"EMCY 0x{emergency.code:04X} {meaning}; register: {', '.join(errors) or 'clear'}; data {extra.upper()}"
        return (Note("emcy", node, fields | {"data": extra}, text),)

    def _on_guard(self, can_id: int, _data: bytes, _time_s: float) -> Sequence[Note]:
        node = self.node(can_id & 0x7F)
        node.guard_requested = True
        return (Note("guard_request", node.node_id, {"node": node.node_id}, "guard request"),)

    def _on_heartbeat(self, can_id: int, data: bytes, _time_s: float) -> Sequence[Note]:
        node = self.node(can_id & 0x7F)
        guarded, node.guard_requested = node.guard_requested, False
        if data[0] == nmt.NmtState.BOOT_UP:
            revision = node.revision
            notes = self._sdo_notes(node, node.sdo.give_up("the node restarted"))
            node.on_boot_up()
            self.changed |= node.revision != revision
            return [*notes, Note("bootup", node.node_id, {"node": node.node_id}, "boot-up")]
        return (_state_note(node.node_id, data[0], guarded),)

    def _on_sdo(self, can_id: int, data: bytes, time_s: float) -> Sequence[Note]:
        node = self.nodes.get(can_id & 0x7F) or self.node(can_id & 0x7F)
        outcomes = node.sdo.feed(can_id >= nmt.SDO_REQUEST_BASE, data, time_s)
        return self._sdo_notes(node, outcomes) if outcomes else ()

    def _sdo_notes(self, node: CanopenNode, outcomes: Sequence[Outcome]) -> list[Note]:
        notes, revision = [], node.revision
        for outcome in outcomes:
            if isinstance(outcome, Transfer):
                node.on_transfer(outcome)
                notes.append(node.transfer_notes.get(outcome) or self._new_transfer_note(node, outcome))
                notes += node.learn(outcome)
                continue
            if node.device:
                node.device.on_failure(outcome.key)
            fields, subject = self._subject(node, outcome)
            if isinstance(outcome, Failed):
                fields |= {"cause": outcome.cause, "reason": outcome.reason}
                text = f"{subject}: {outcome.reason}"
                notes.append(Note("sdo_error", node.node_id, fields, text, began_s=outcome.began_s))
            else:
                notes += self._abort_notes(node, outcome, fields, subject)
        self.changed |= node.revision != revision
        return notes

    @staticmethod
    def _subject(node: CanopenNode, outcome: Outcome) -> tuple[Fields, str]:
        (index, subindex), name = outcome.key, node.meaning(outcome.key).name
        fields: Fields = {"node": node.node_id, "index": index, "subindex": subindex, "name": name or None}
        fields["direction"] = outcome.direction
        return fields, f"SDO {VERBS[outcome.direction]} {address_text(index, subindex)}{name and ' ' + name}"

    def _new_transfer_note(self, node: CanopenNode, transfer: Transfer) -> Note:
        note = self._transfer_note(node, transfer, *self._subject(node, transfer))
        if transfer.mode == "expedited":
            if len(node.transfer_notes) >= _MAX_CACHED_TRANSFERS:
                node.transfer_notes.clear()
            node.transfer_notes[transfer] = note
        return note

    @staticmethod
    def _abort_notes(node: CanopenNode, abort: Aborted, fields: Fields, subject: str) -> list[Note]:
        meaning = _abort_meaning(abort.code)
        fields |= {"code": abort.code, "meaning": meaning, "by": abort.by}
        who = "the node" if abort.by == "server" else "the client"
        note = Note("sdo_abort", node.node_id, fields, f"{subject} aborted by {who}: {meaning} (0x{abort.code:08X})")
        absent = abort.by == "server" and abort.code == Abort.NO_OBJECT
        return [note, *(node.identify(abort.key, None) if absent else ())]

    @staticmethod
    def _transfer_note(node: CanopenNode, transfer: Transfer, fields: Fields, subject: str) -> Note:
        value, data_type = node.value(transfer), node.meaning(transfer.key).data_type
        fields |= {"mode": transfer.mode, "data": transfer.data.hex(), "type": data_type and data_type.name}
        fields["value"] = value
        readings: list[Reading] = []
        known: list[tuple[Signal, int]] = []
        if value is None:
            shown = _shown(transfer.data)
        elif isinstance(value, str):
            shown = f'"{printable(value[:200])}{"..." * (len(value) > 200)}"'
        elif known := node.signals(transfer):
            readings = [signal.reading(raw) for signal, raw in known]
            fields |= reading_fields(readings)
            shown = f"{value}  {', '.join(map(str, readings))}"
        else:
            shown = f"{value} (0x{value:X})" if isinstance(value, int) and value > 9 else str(value)
            if transfer.key[0] >= 0x2000 and transfer.direction == "upload":
                readings = [Reading(node.signal_name(transfer.key), value + 0)]
        if not transfer.as_announced:
            fields["announced_size"] = transfer.announced_size
            shown += f", though {transfer.announced_size} bytes were announced"
        message = SDO_MESSAGE if transfer.direction == "upload" else "SDO write"
        return Note("sdo", node.node_id, fields, f"{subject} = {shown}", readings, message, signals=known)
