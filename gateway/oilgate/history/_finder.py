"""One sensor's record layout over time: gathering the evidence, and keeping the proof up to date."""

import asyncio
import contextlib
import logging
import time
import tomllib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, runtime_checkable

from oilgate._errors import ConfigError
from oilgate._support.quiet import grouped
from oilgate._support.toml import validate
from oilgate.history._layout import Layout
from oilgate.history.proof._evidence import MAX_RECORDS, Evidence, Values
from oilgate.history.proof._proof import prove
from oilgate.history.proof._result import Proof, essential_columns
from oilgate.history.proof._time import order_key
from oilgate.models._model import Model
from oilgate.models._quantity import Value
from oilgate.sensor._sensor import Identity, Record, Sensor

PERIOD_SETTINGS = ("Mtime", "Htime", "MemInt", "HistoryOff")
NOT_YET = "the layout of the history records is still being learnt"

_SAMPLES = (14, 24, 48, 100, 300)
_NEWEST_RECORDS, _RUNS, _RUN_RECORDS, _RECORDS_AT_ONCE, _LONGEST_SAMPLING_S = 192, 16, 4, 48, 60.0
_FEWEST_RECORDS, _UNLESS_SLOWER_THAN_S = 24, 3.0
_DOUBTS_FOLLOWED, _COMPANY_RECORDS, _RUN_AT_EACH_END = 8, 16, 280
_MAX_DECLARED_BYTES = 1 << 14

_PROVER = ThreadPoolExecutor(1, "layout-proof")  # for all sensors, or the arrays of their proofs would add up
_log = logging.getLogger(__name__)


def spread(indexes: range, count: int) -> list[int]:
    return sorted({indexes[round(n * (len(indexes) - 1) / (count - 1))] for n in range(count)} if indexes else ())


def _around(indexes: range, middle: int, count: int) -> list[int]:
    """The nearest in a ring, whichever way it runs."""
    return sorted(indexes, key=lambda n: min((n - middle) % len(indexes), (middle - n) % len(indexes)))[:count]


def add_sample(evidence: Evidence, indexes: Mapping[bytes, int], *, in_runs: bool = False) -> None:
    """From records that are all at hand: some from all over, and the oldest and the newest wherever they are.

    `in_runs` takes more of those, as a LubCos needs.
    """
    raws = sorted(indexes, key=indexes.__getitem__)
    chosen = spread(range(len(raws)), _SAMPLES[-1 - in_runs])
    if (key := order_key({n: raws[n] for n in chosen})) is not None:
        ends = [end(range(len(raws)), key=lambda n: key(raws[n])) for end in (min, max)]
        count = _RUN_AT_EACH_END if in_runs else 2 * _COMPANY_RECORDS
        chosen += [n for end in ends for n in _around(range(len(raws)), end, count)]
    for n in chosen:
        evidence.add_record(raws[n], indexes[raws[n]])


def note_moment(model: Model, evidence: Evidence, live: Values, settings: Mapping[str, Value]) -> None:
    """Adds live readings, with what the settings of `PERIOD_SETTINGS` say about the records."""
    numbers = {name: value for name, value in settings.items() if isinstance(value, int)}
    evidence.period_s = numbers.get("Mtime", 0) + numbers.get("Htime", 0) + 60 * numbers.get("MemInt", 0) or None
    starting = any(bit.name == "power_up" for bit in model.active_status(live))
    evidence.lagging = starting or bool(numbers.get("HistoryOff")) or live.get("Time") is None
    known: dict[str, Value] = {
        name: value for name, value in live.items() if value is not None and name in model.quantities
    }
    if starting:  # it shows zeros, which are no measurement
        known = {}
    elif "Mtime" in numbers:
        known.setdefault("MTime", numbers["Mtime"])
    evidence.add_moment(known)


class LayoutFinder:
    """A source has one for its lifetime, and calls `begin` for each sensor that it meets."""

    def __init__(self, name: str, own: Layout | None) -> None:
        self.evidence = Evidence()
        self.proof: Proof | None = None
        self.recall: Callable[[Identity], Awaitable[str | None]] | None = None
        """Set by whoever keeps the evidence between runs."""
        self.listeners: list[Callable[[], None]] = []
        self._name = name
        self._own = own
        self._told: set[str] = set()
        self._recent: deque[bytes] = deque(maxlen=_COMPANY_RECORDS)
        self._doubts = 0

    def begin(self, model: Model) -> None:
        self._model, self.evidence, self.proof, self._doubts = model, Evidence(), None, 0
        self._declared: Layout | None = None
        self._recent.clear()

    def declare(self, layout_file: bytes | None) -> None:
        """What the node itself says of its records counts as a user's layout does."""
        with contextlib.suppress(ConfigError, ValueError, RecursionError):
            if layout_file is not None and len(layout_file) <= _MAX_DECLARED_BYTES:
                self._declared = validate(tomllib.loads(layout_file.decode()), Layout)

    @property
    def is_settled(self) -> bool:
        return self.proof is not None and self.proof.is_enough

    def decode(self, raw: bytes) -> dict[str, Value]:
        return {} if self.proof is None else self.proof.decode(raw)

    def time_h(self, raw: bytes) -> float | None:
        return None if self.proof is None else self.proof.time_h(raw)

    async def prove(self) -> Proof:
        evidence = self.evidence
        arguments = self._model, evidence.copy(), self._own or self._declared
        proof = await asyncio.get_running_loop().run_in_executor(_PROVER, prove, *arguments)
        await asyncio.to_thread(lambda: proof.is_enough)  # it decodes every sampled record, once
        if evidence is self.evidence:  # else another sensor has come meanwhile
            self.proof = proof
            for line in grouped(proof.refuted):
                if line not in self._told:
                    self._told.add(line)
                    _log.warning("%s: the record layout that was given is not used for %s", self._name, line)
            for listener in tuple(self.listeners):
                listener()
        return proof

    async def sample(self, indexes: range, read: Callable[[Sequence[int]], Awaitable[None]]) -> None:
        """Has `read` add records from all over the memory to the evidence, until that is enough."""
        end_s = time.monotonic() + _UNLESS_SLOWER_THAN_S
        for count in _SAMPLES if self._model.measured else _SAMPLES[1:2]:
            have = set(self.evidence.records.values())
            if (lacking := min(count, len(indexes)) - len(self.evidence.records)) > 0:
                unread = [index for index in indexes if index not in have]
                await read([unread[n] for n in spread(range(len(unread)), lacking + 1)])
                await self.prove()
            if self._model.measured and (count >= _FEWEST_RECORDS or time.monotonic() > end_s) and self.is_settled:
                return
        if not self._model.measured:
            await self.sample_runs(indexes, read)

    async def sample_runs(self, indexes: range, read: Callable[[Sequence[int]], Awaitable[None]]) -> None:
        """A LubCos's columns show in their steps, so this adds records that follow each other: the newest, and more."""
        have = {index: self.time_h(raw) for raw, index in self.evidence.records.items() if index is not None}
        if not any(have.values()):
            return
        newest = _around(indexes, max(have, key=lambda index: have[index] or 0), _NEWEST_RECORDS)
        runs = [n + step for n in spread(indexes, _RUNS) for step in range(_RUN_RECORDS) if n + step in indexes]
        unread = [n for n in dict.fromkeys(newest[:_RECORDS_AT_ONCE] + runs + newest) if n not in have]
        if len(have) > _RECORDS_AT_ONCE and (self.is_settled or len(have) > min(4 * len(unread), _NEWEST_RECORDS)):
            return  # it was done before a restart
        end_s = time.monotonic() + _LONGEST_SAMPLING_S
        for first in range(0, len(unread), _RECORDS_AT_ONCE):
            if time.monotonic() < end_s:
                await read(sorted(unread[first : first + _RECORDS_AT_ONCE]))
        if unread:
            await self.prove()

    async def sample_sensor(self, sensor: Sensor, records: Callable[[int, int], AsyncIterator[Record]]) -> None:
        """Begins anew with a sensor that gives its records in order, as another gateway does."""

        async def read(positions: Sequence[int]) -> None:
            for position in positions:
                async for record in records(position, 1):
                    self.evidence.add_record(record.raw or b"", position)

        self.begin(model := sensor.model)
        settings = await sensor.get_many(name for name in PERIOD_SETTINGS if name in model.quantities)
        note_moment(model, self.evidence, (await sensor.read()).values, settings)
        await self.sample(range((await sensor.history_size()).used), read)

    async def records(self, raws: Iterable[bytes]) -> list[Record]:
        """A record on which the known columns leave a doubt is evidence that may settle it."""
        found = []
        for raw in raws:
            values = self.decode(raw)
            self._recent.append(raw)
            if self._is_worth_a_look(raw, values):
                self._doubts += 1
                # With its neighbours, or the evidence would come to consist of oddities.
                for each in self._recent:
                    self.evidence.add_record(each)
                values = (await self.prove()).decode(raw)
            found.append(Record(values, raw))
            await asyncio.sleep(0)  # a long stretch must not hold up the faces
        return found

    def _is_worth_a_look(self, raw: bytes, values: Values) -> bool:
        if self.proof is None or not values or self._doubts >= _DOUBTS_FOLLOWED or raw in self.evidence.records:
            return False
        has_gap = any(values[name] is None for name in essential_columns(self._model) if name in self.proof.bases)
        return has_gap and len(self.evidence.records) + _COMPANY_RECORDS <= MAX_RECORDS


@runtime_checkable
class FindsLayout(Protocol):
    """A source whose records come as bytes."""

    finder: LayoutFinder

    async def learn_layout(self) -> Proof:
        """Fetches the live readings afresh, and waits until the memory has been sampled."""
