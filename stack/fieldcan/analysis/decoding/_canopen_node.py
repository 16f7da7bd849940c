"""What a log has shown of one CANopen node: its identity, its objects' meanings and its PDO mappings."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fieldcan._support.text import printable
from fieldcan.analysis.decoding._events import Note
from fieldcan.analysis.decoding._knowledge import Device, Knowledge
from fieldcan.analysis.decoding._sdo import Failed, Outcome, SdoObserver, Transfer
from fieldcan.analysis.decoding._signals import Bit, Layout, Signal
from fieldcan.canopen._entries import address_text, configured, variables
from fieldcan.canopen._mapping import (
    COB_ID_EXTENDED,
    COB_ID_MASK,
    COB_ID_OFF,
    FIRST_OBJECT_INDEX,
    MAX_PDOS,
    PDO_OBJECTS,
    TPDO_COMMUNICATION,
    Key,
    Mapped,
    PdoDecoder,
    length_bytes,
    parse_mapping,
    variable_at,
)
from fieldcan.canopen._nmt import HEARTBEAT_TIME
from fieldcan.canopen._types import DataType
from fieldcan.logs._block import Array, matrix_of
from fieldcan.signals import _canopen_names as names

if TYPE_CHECKING:
    from canopen.objectdictionary import ObjectDictionary

_MAX_MAPPED_OBJECTS = 64
_MAX_IDENTITY_BYTES = 100
_MAX_CACHED_MEANINGS = 4096
_SAVE = 0x1010

IDENTITY_NAMES = {
    (0x1000, 0): "device_type",
    (0x1008, 0): "device_name",
    (0x1009, 0): "hardware_version",
    (0x100A, 0): "software_version",
    (0x1018, 1): "vendor_id",
    (0x1018, 2): "product_code",
    (0x1018, 3): "revision",
    (0x1018, 4): "serial_number",
}
_NOTABLE_INDICES = frozenset((_SAVE, HEARTBEAT_TIME[0], *PDO_OBJECTS))
_DEVICE_TYPE = (0x1000, 0)
_WORDS: dict[tuple[int | None, int], dict[str, Any]] = {
    (names.DRIVE, 0x603F): {"describe": lambda code: names.emergency_meaning(code, names.DRIVE) if code else ""},
    (names.DRIVE, 0x6040): {"describe": names.drive_command},
    (names.DRIVE, 0x6041): {
        "describe": names.drive_state,
        "status_bits": {3: Bit("fault", "Drive fault", "error"), 7: Bit("warning", "Drive warning", "warning")},
    },
    (names.DRIVE, 0x6060): {"choices": names.DRIVE_MODES},
    (names.DRIVE, 0x6061): {"choices": names.DRIVE_MODES},
    (names.ENCODER, 0x6503): {"style": "bits", "status_bits": {0: Bit("position_error", "Position error", "error")}},
}
"""By profile and index: what puts an object's values into words."""
_PDO_PARAMETERS = {
    1: ("COB-ID", "u32"),
    2: ("transmission type", "u8"),
    3: ("inhibit time", "u16"),
    5: ("event timer", "u16"),
}


class Meaning(NamedTuple):
    name: str
    data_type: DataType | None


class Pdo(NamedTuple):
    name: str
    cob_id: int
    mapping: tuple[Mapped, ...]
    layout: Layout | None


def _pdo_name(communication_index: int) -> str:
    return f"{'T' if communication_index >= TPDO_COMMUNICATION else 'R'}PDO{communication_index % MAX_PDOS + 1}"


def _standard_meaning(index: int, subindex: int, profile: int | None) -> Meaning:
    found = names.standard_object(index, subindex, profile)
    if index in PDO_OBJECTS:
        pdo = _pdo_name(index & ~MAX_PDOS)
        if index & MAX_PDOS:
            found = (f"{pdo} mapping entry", "u32") if subindex else (f"{pdo} mapped objects", "u8")
        elif subindex in _PDO_PARAMETERS:
            found = f"{pdo} {_PDO_PARAMETERS[subindex][0]}", _PDO_PARAMETERS[subindex][1]
    return Meaning(found[0], DataType.named(found[1])) if found else Meaning("", None)


class CanopenNode:
    def __init__(self, node_id: int, dictionary: "ObjectDictionary | None", knowledge: Knowledge) -> None:
        self.node_id = node_id
        self.sdo = SdoObserver()
        self.identity: dict[Key, bytes | None] = {}
        self.device: Device | None = knowledge.canopen_device(node_id, {}, None)
        self.guard_requested = False
        self.pdos: dict[int, Pdo] = {}
        """By the index of their communication parameters."""
        self.revision = 0
        """Counts the changes to `pdos`."""
        self.transfer_notes: dict[Transfer, Note] = {}
        """Polling repeats the same few transfers."""
        self.profile: int | None = None
        """By the device type that the log or the EDS shows."""
        self._name_counts: Counter[str] = Counter()
        self._given_dictionary = dictionary
        self._knowledge = knowledge
        self.identity_keys = knowledge.identity_keys | IDENTITY_NAMES.keys()
        self._stored: dict[Key, int] = {}
        self._unsaved: dict[Key, int] = {}
        self._meanings: dict[Key, Meaning] = {}
        self._layouts: dict[tuple[str, tuple[Mapped, ...]], Layout] = {}
        self._forget_meanings()

    @property
    def _dictionary(self) -> "ObjectDictionary | None":
        return self._given_dictionary or (self.device.dictionary if self.device else None)

    def meaning(self, key: Key) -> Meaning:
        if (meaning := self._meanings.get(key)) is None:
            variable = variable_at(self._dictionary, key) if self._dictionary else None
            meaning = (
                Meaning(printable(variable.qualname), DataType.of(variable))
                if variable
                else _standard_meaning(*key, self.profile)
            )
            if len(self._meanings) < _MAX_CACHED_MEANINGS:
                self._meanings[key] = meaning
        return meaning

    def is_plain(self, key: Key) -> bool:
        """Whether a transfer of it changes no setting that matters here, and its value has no words."""
        return key[0] not in _NOTABLE_INDICES and not self._words(key)

    def about_identity(self, replies: Array) -> Array:
        """Which of these SDO replies name an object of its identity."""
        addresses = [index | subindex << 16 for index, subindex in self.identity_keys]
        named: Array = (replies[:, 0] >= 0x40) & np.isin(replies[:, 1:4].astype(int) @ (1, 1 << 8, 1 << 16), addresses)
        return named

    def knows(self, outcome: Outcome) -> bool:
        """Whether it says nothing new of the node's identity."""
        if outcome.key not in self.identity_keys or isinstance(outcome, Failed):
            return True
        data = outcome.data[:_MAX_IDENTITY_BYTES] if isinstance(outcome, Transfer) else None
        return outcome.key in self.identity and self.identity[outcome.key] == data

    def signal_name(self, key: Key) -> str:
        """Entries that share a name must not share a series."""
        name, address = self.meaning(key).name, address_text(*key)
        return f"{name} ({address})" if self._name_counts[name] > 1 else name or address

    def value(self, transfer: Transfer) -> int | float | str | None:
        """By the object's type. Without one, up to four bytes are an unsigned number."""
        data, data_type = transfer.data, self.meaning(transfer.key).data_type
        if not transfer.as_announced:
            return None
        if data_type is None:
            return int.from_bytes(data, "little") if transfer.mode == "expedited" else None
        size = data_type.size_bytes
        if size and transfer.mode == "expedited" and size < len(data):
            is_negative = data_type.kind == "signed" and data[size - 1] & 0x80
            is_padding = not any(data[size:]) or (is_negative and not data[size:].strip(b"\xff"))
            data = data[:size] if is_padding or transfer.announced_size is None else data
        if data_type.kind == "bytes" or size not in (None, len(data)):
            return None
        value = data_type.decode(data)
        if isinstance(value, float):
            return data_type.shortest(value) if math.isfinite(value) else None
        return None if isinstance(value, bytes) else value

    def signals(self, transfer: Transfer) -> list[tuple[Signal, Any]]:
        """What the device's own knowledge or its profile makes of a number: signals, and their raw values."""
        key = transfer.key
        data_type = self.meaning(key).data_type
        if data_type is None or not data_type.bits or not (self.device or self._words(key)):
            return []
        plain = self._plain_signal(Mapped(key, 0, data_type.bits))
        signals = (self.device or Device()).signals([(key, plain)])
        data = matrix_of([transfer.data[:8]], 8)
        return [(each, each.raw(data).item()) for each in signals if each is not plain or self._words(key)]

    def _words(self, key: Key) -> dict[str, Any]:
        index, axis = names.first_axis(key[0], self.profile)
        words = {} if key[1] else _WORDS.get((self.profile, index), {})
        if axis and "status_bits" in words:
            bits = words["status_bits"].items()
            of_axis = {
                at: Bit(f"{bit.name}_{axis + 1}", f"{bit.description} of axis {axis + 1}", bit.severity)
                for at, bit in bits
            }
            return words | {"status_bits": of_axis}
        return words

    def on_pdo(self, pdo: Pdo, data: bytes) -> None:
        if self.device and self._dictionary:
            self._on_values(PdoDecoder(pdo.mapping, self._dictionary).decode(data) or {})

    def on_transfer(self, transfer: Transfer) -> None:
        """Before it is put into words."""
        if self.device:
            self._on_values({transfer.key: self.value(transfer)})

    def _on_values(self, values: Mapping[Key, object]) -> None:
        if self.device and self.device.on_values(values):
            self._forget_meanings()

    def learn(self, transfer: Transfer) -> Sequence[Note]:
        key, uploaded = transfer.key, transfer.direction == "upload"
        if self.device is None and key[0] not in _NOTABLE_INDICES and key not in self.identity_keys:
            return ()
        if transfer.key[0] in PDO_OBJECTS and isinstance(value := self.value(transfer), int):
            lasts = (uploaded and key not in self._unsaved) or (self.device and self.device.keeps_settings)
            (self._stored if lasts else self._unsaved)[key] = value
            self._update_pdo(transfer.key[0] & ~MAX_PDOS)
        elif transfer.key[0] == _SAVE and not uploaded and transfer.key[1] in (1, 2):
            self._stored |= self._unsaved
            self._unsaved = {}
        notes = self.identify(key, transfer.data[:_MAX_IDENTITY_BYTES]) if uploaded and transfer.as_announced else ()
        if notes:  # the device is new
            self.on_transfer(transfer)
        return [*notes, *self.device.on_transfer(transfer)] if self.device else notes

    def identify(self, key: Key, data: bytes | None) -> Sequence[Note]:
        """Take an object's bytes, or None if the node does not have it."""
        if key not in self.identity_keys:
            return ()
        earlier = self.identity.get(key)
        if key in ((0x1018, 1), (0x1018, 2), (0x1018, 4)) and data and earlier and data != earlier:
            # Another device has taken this node ID. Only what was read just before can be its own.
            self.identity = {each: known for each, known in self.identity.items() if (0x1018, 0) < each < key}
            self._stored, self._unsaved = {}, {}
            self._forget_meanings()
        self.identity[key] = data
        if key == _DEVICE_TYPE and data != earlier:
            self._forget_meanings()
        device = self._knowledge.canopen_device(self.node_id, self.identity, self.device)
        if device is self.device:
            return ()
        notes = list(self.device.finish()) if self.device else []
        self.device = device
        self._forget_meanings()
        return [*notes, recognised(self.node_id, device)] if device else notes

    def on_boot_up(self) -> None:
        """Settings that were not saved are gone."""
        changed, self._unsaved = {index & ~MAX_PDOS for index, _ in self._unsaved}, {}
        for index in changed:
            self._update_pdo(index)

    def _forget_meanings(self) -> None:
        self._meanings, self._layouts, self.pdos, self.transfer_notes = {}, {}, {}, {}
        self.revision += 1
        dictionary, read = self._dictionary, self.identity.get(_DEVICE_TYPE)
        given = configured(variable_at(dictionary, _DEVICE_TYPE)) if dictionary else None
        self.profile = (int.from_bytes(read[:2], "little") if read else (given or 0) & 0xFFFF) or None
        self._name_counts = (
            Counter(printable(each.qualname) for each in variables(dictionary)) if dictionary else Counter()
        )
        indices = [*(self._dictionary or ()), *(index for index, _ in self._stored | self._unsaved)]
        for index in sorted({index & ~MAX_PDOS for index in indices if index in PDO_OBJECTS}):
            self._update_pdo(index)

    def _parameter(self, key: Key) -> int | None:
        value = self._unsaved.get(key, self._stored.get(key))
        return configured(variable_at(self._dictionary, key)) if value is None and self._dictionary else value

    def _update_pdo(self, index: int) -> None:
        name, cob_id = _pdo_name(index), self._parameter((index, 1))
        if cob_id is None:
            number, first = index % MAX_PDOS, 0x180 if index >= TPDO_COMMUNICATION else 0x200
            cob_id = first + 0x100 * number + self.node_id if number < 4 else COB_ID_OFF
        mapping = self._mapping(index + MAX_PDOS)
        layout = self._layout(name, mapping) if mapping else None
        pdo = Pdo(name, cob_id & (COB_ID_OFF | COB_ID_EXTENDED | COB_ID_MASK), mapping, layout)
        if pdo != self.pdos.get(index):
            self.pdos[index] = pdo
            self.revision += 1

    def _mapping(self, mapping_index: int) -> tuple[Mapped, ...]:
        """Empty unless every entry is known."""
        count = self._parameter((mapping_index, 0)) or 0
        if not 0 < count <= _MAX_MAPPED_OBJECTS:
            return ()
        entries = [self._parameter((mapping_index, subindex)) for subindex in range(1, count + 1)]
        return () if None in entries else parse_mapping(entry for entry in entries if entry)

    def _layout(self, name: str, mapping: tuple[Mapped, ...]) -> Layout:
        if (name, mapping) not in self._layouts:
            if len(self._layouts) >= _MAX_CACHED_MEANINGS:
                self._layouts.clear()
            layout = Layout(name, self._signals(mapping), length_bytes(mapping), all_or_nothing=True)
            self._layouts[name, mapping] = layout
        return self._layouts[name, mapping]

    def _signals(self, mapping: tuple[Mapped, ...]) -> list[Signal]:
        signals: dict[str, Signal] = {}
        real = [mapped for mapped in mapping if mapped.key[0] >= FIRST_OBJECT_INDEX and mapped.bits]
        for signal in (self.device or Device()).signals([(each.key, self._plain_signal(each)) for each in real]):
            name = f"{signal.name} (bit {signal.first_bit})" if signal.name in signals else signal.name
            signals[name] = dataclasses.replace(signal, name=name)
        return list(signals.values())

    def _plain_signal(self, mapped: Mapped) -> Signal:
        data_type = self.meaning(mapped.key).data_type
        signal = Signal(self.signal_name(mapped.key), mapped.first_bit, mapped.bits, **self._words(mapped.key))
        if data_type is None or data_type.kind in ("boolean", "bytes"):
            return signal
        fits = data_type.kind != "real" or data_type.bits == mapped.bits
        return dataclasses.replace(signal, kind=data_type.kind) if fits else signal


def recognised(node: int, device: Device, protocol: str = "canopen") -> Note:
    fields = {"node" if protocol == "canopen" else "source": node, "model": device.name}
    return Note("device", node, fields, f"recognised as {device.name}", protocol=protocol)
