"""History records from a recorded upload.

Their layout is proved as the gateway proves it, from the records and the live values that the log shows of the same
sensor. Records wait for that, and stay raw bytes if no column comes to be known.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from fieldcan._support.text import printable
from fieldcan.analysis import Note, Notice, Reading, Transfer
from oilgate._errors import InvalidValue
from oilgate.models._model import HISTORY_POINTER, HISTORY_RECORD, Model
from oilgate.models._objects import from_objects
from oilgate.models._quantity import Key, Value

if TYPE_CHECKING:
    from oilgate.history._codec import RecordCodec
    from oilgate.history._layout import Layout
    from oilgate.history.proof._result import Proof

MAX_WAITING_RECORDS = 20_000
_EARLIER_MOMENTS, _EARLY_PROOFS = 16, 8


class LayoutChoice(NamedTuple):
    """The user's own layout instead of the shipped one, and whether to use it without proof."""

    layout: "Layout | None" = None
    assume: bool = False


class HistoryRecovery:
    def __init__(self, node_id: int, model: Model, choice: LayoutChoice) -> None:
        self._node_id = node_id
        self._model = model
        self._choice = choice
        self._keys = {key for quantity in model.quantities.values() for key in quantity.objects}
        self._measured_keys = [
            key for name in model.measured or ("Time", "T") for key in model.quantities[name].objects
        ]
        self._objects: dict[Key, int] = {}
        self._position: int | None = None
        self._waiting: list[tuple[int | None, bytes]] = []
        self._moments: list[dict[str, Value]] = []
        self._proof: Proof | None = None
        self._is_settled = False
        self._proofs = 0
        self._count = 0

    @cached_property
    def _codec(self) -> "RecordCodec":
        from oilgate.history._codec import codec_for

        return codec_for(self._model, self._choice.layout)

    def on_values(self, values: Mapping[Key, object]) -> None:
        raws = {key: raw for key, raw in values.items() if key in self._keys and isinstance(raw, int)}
        model, stamp_key = self._model, self._model.quantities["Time"].objects[0]
        if (
            model.measured
            and stamp_key in self._objects
            and raws.get(stamp_key) not in (None, self._objects[stamp_key])
        ):
            # What is known so far is of the measurement before.
            self._moments = [*self._moments[-_EARLIER_MOMENTS:], self._live()]
            for key in (key for name in model.measured for key in model.quantities[name].objects):
                self._objects.pop(key, None)
        self._objects |= raws

    def on_transfer(self, transfer: Transfer) -> list[Note]:
        key = transfer.key
        if key == HISTORY_POINTER:
            self._position = int.from_bytes(transfer.data, "little")
        if key != HISTORY_RECORD or transfer.direction != "upload":
            # The live values may be read just after the records.
            is_whole = key in self._keys and all(each in self._objects for each in self._measured_keys)
            return self._settle() if self._waiting and is_whole and self._proofs < _EARLY_PROOFS else []
        from oilgate.history._layout import MAX_RECORD_BYTES
        from oilgate.history.proof._evidence import is_blank

        position, raw = self._position, transfer.data
        self._position = None if position is None else position + 1
        if not transfer.as_announced or len(raw) > MAX_RECORD_BYTES:
            return [self._raw_note(position, raw, "the record did not have its announced size, or is far too long")]
        if is_blank(raw):
            return []  # an unused position
        self._waiting.append((position, raw))
        if self._is_settled or self._choice.assume:
            return self._release()
        return self.finish() if len(self._waiting) >= MAX_WAITING_RECORDS else []

    def on_failure(self) -> None:
        """Nobody knows whether a transfer that broke has moved the sensor's pointer."""
        self._position = None

    def finish(self) -> list[Note]:
        if self._waiting and "Time" not in self._prove(lagging=False).bases:
            self._prove(lagging=True)  # the newest record need not be in the log
        return self._release()

    def _settle(self) -> list[Note]:
        self._is_settled = self._prove(lagging=False).is_enough
        return self._release() if self._is_settled and self._model.measured else []

    def _live(self) -> dict[str, Value]:
        values = {name: from_objects(self._model, each, self._objects) for name, each in self._model.quantities.items()}
        return {name: value for name, value in values.items() if value is not None}

    def _prove(self, *, lagging: bool) -> "Proof":
        from oilgate.history._finder import PERIOD_SETTINGS, add_sample, note_moment
        from oilgate.history.proof._evidence import Evidence
        from oilgate.history.proof._proof import prove

        model, evidence, live = self._model, Evidence(), self._live()
        # A master may read some records again and again, and in any order.
        indexes = {raw: n if at is None else at for n, (at, raw) in enumerate(self._waiting)}
        add_sample(evidence, indexes, in_runs=not model.measured)
        names = [name for name in PERIOD_SETTINGS if name in model.quantities]
        settings = {name: live.get(name, model.default(model.setting(name))) for name in names}
        for moment in (*self._moments, live):
            note_moment(model, evidence, moment, settings)
        evidence.lagging |= lagging
        self._proof, self._proofs = prove(model, evidence, self._choice.layout), self._proofs + 1
        return self._proof

    def _release(self) -> list[Note]:
        waiting, self._waiting = self._waiting, []
        return [self._note(*record) for record in waiting]

    def _note(self, position: int | None, raw: bytes) -> Note:
        if self._choice.assume:
            try:
                values, basis = self._codec.decode(raw), "assumed"
            except InvalidValue as error:
                return self._raw_note(position, raw, str(error))
        elif self._proof is None or self._proof.layout is None:
            reason = "neither they nor the live values in the log show their layout"
            return self._raw_note(position, raw, f"{reason}; --assume-layout decodes them anyway")
        else:
            values, basis = self._proof.decode(raw), "verified"
            if not values:
                return self._raw_note(position, raw, "some have another size or form than the rest")
        readings = [self._reading(name, value) for name, value in values.items()]
        notice = Notice("info", "history", f"History records were uploaded; their layout is {basis}")
        return self._record_note(position, raw, basis, values, readings, notice)

    def _raw_note(self, position: int | None, raw: bytes, reason: str) -> Note:
        notice = Notice("warning", "history_raw", f"History records stay raw bytes: {reason}")
        return self._record_note(position, raw, None, {}, [], notice)

    def _record_note(
        self,
        position: int | None,
        raw: bytes,
        basis: str | None,
        values: Mapping[str, Value],
        readings: list[Reading],
        notice: Notice,
    ) -> Note:
        self._count += 1
        fields = {"node": self._node_id, "model": self._model.name, "position": position, "raw": raw.hex()}
        title = "history record" if position is None else f"history record {position}"
        text = f"{title} ({basis} layout): {', '.join(map(str, readings))}" if basis else f"{title} (raw): {raw.hex()}"
        message = f"history {self._count}" + " (assumed layout)" * (basis == "assumed")
        readings = [*readings, Reading("raw", None, "", raw.hex())]
        return Note(
            "history", self._node_id, {**fields, "layout": basis, "values": values}, text, readings, message, [notice]
        )

    def _reading(self, name: str, value: Value) -> Reading:
        quantity = self._model.quantities.get(name)
        if quantity is None or value is None:
            assert not isinstance(value, str)
            return Reading(printable(name), value, "", "not available" * (value is None))
        if isinstance(value, str):
            return Reading(name, quantity.classes.index(value) - quantity.classes.index("0"), "", value, "class")
        if quantity.hex_digits:
            names = " ".join(bit.name for bit in self._model.active_status({name: value}))
            return Reading(name, value, "", names, "bits")
        return Reading(name, value, quantity.unit)
