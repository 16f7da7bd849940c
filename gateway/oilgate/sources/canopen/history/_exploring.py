"""First contact with a sensor's memory: surveying its pointer, and sampling records until their layout shows."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from fieldcan.canopen import Abort, Readable, SdoAborted, SdoSession
from oilgate._errors import CommandFailed
from oilgate.history._finder import LayoutFinder, add_sample, note_moment, spread
from oilgate.history.proof._evidence import Evidence
from oilgate.history.proof._proof import prove
from oilgate.history.proof._time import order_key
from oilgate.models._model import HISTORY_LAYOUT
from oilgate.sensor._sensor import HistorySize, operating_time_h
from oilgate.sources.canopen._connecting import Contact
from oilgate.sources.canopen.history._channel import Channel
from oilgate.sources.canopen.history._live import Live
from oilgate.sources.canopen.history._pointer import ENOUGH_RECORDS, Pointer, Survey, survey
from oilgate.sources.canopen.history._spool import Spool

_ATTEMPTS = 3
_MOST_UNSAVED_RECORDS = 20


def _declared_layout(sdo: SdoSession) -> bytes | None:
    try:
        return sdo.read(Readable[bytes](*HISTORY_LAYOUT, "d"))
    except SdoAborted as error:
        if error.code == Abort.BUSY:
            raise
        return None


class Explorer:
    def __init__(self, contact: Contact, channel: Channel, finder: LayoutFinder, live: Live) -> None:
        self.pointer: Pointer | None = None
        self.survey: Survey | None = None
        self.spool: Spool | None = None
        self._model, self._identity = contact.model, contact.identity
        self._channel, self._memory, self._finder, self._live = channel, channel.memory, finder, live

    @property
    def is_small(self) -> bool:
        return self.spool is None and (self.survey is None or self.survey.used < ENOUGH_RECORDS)

    def is_outgrown(self, size: HistorySize) -> bool:
        return self.is_small and size.used != (self.survey.used if self.survey else 0)

    async def learn(self) -> None:
        finder = self._finder
        if self.survey is None and finder.recall is not None and (saved := await finder.recall(self._identity)):
            finder.evidence = Evidence.from_json(saved)
        self._live.settings = await self._channel.run(self._live.read_settings)
        finder.declare(await self._channel.run(_declared_layout))
        found = await self._surveyed()
        if found is None:
            await finder.prove()
        elif found.read_only:
            self.pointer, self.spool = found.pointer(finder.time_h, None), Spool(self._channel, found.consumed)
        else:
            # What is known from before stands if it still reads the newest record; else the firmware has changed.
            if is_known := bool(finder.evidence.records) and await self._holds(found):
                await finder.sample(range(1, found.used), self._sample)
            if not is_known or not self._has_time():  # or a ring has moved on, so that old and new indexes clash
                finder.evidence = Evidence()
                await self._holds(found)
                await finder.sample(range(1, found.used), self._sample)
            self.pointer = found.pointer(finder.time_h, self._live.now_h())
            if "Time" not in (finder.proof.bases if finder.proof else ()) and not await self._holds(found):
                await self._try_unanchored()
            if not self._model.measured:  # the newest record may have been found only now
                await finder.sample_runs(range(1, found.used), self._sample)
            self.pointer = found.pointer(finder.time_h, self._live.now_h())

    async def fill(self, spool: Spool) -> bool:
        """True if there was news."""
        finder, before, live = self._finder, set(spool.indexes), self._live.values
        await spool.fill(live.get("Time") if self._model.measured else int((operating_time_h(live) or 0) * 12))
        if spool.indexes.keys() == before and finder.proof is not None:
            return False
        finder.evidence.records.clear()
        indexes = {raw: n for n, raw in enumerate(sorted(spool.indexes, key=spool.indexes.__getitem__))}
        add_sample(finder.evidence, indexes, in_runs=not self._model.measured)
        note_moment(self._model, finder.evidence, live, self._live.settings)
        await finder.prove()
        if not self._has_time():
            await self._try_unanchored()
        return True

    async def _surveyed(self) -> Survey | None:
        """None for an empty memory."""
        for _ in range(_ATTEMPTS):
            used = (await self._channel.run(self._memory.size)).used
            if not used:
                return None
            found = await survey(self._channel, used)
            is_whole = found.read_only or bool(found.records().keys() & {0, used})
            if is_whole and (await self._channel.run(self._memory.size)).used == used:
                self.survey = found
                return found
        raise CommandFailed(
            f"node {self._channel.node_id}: its history keeps changing, or gives no record at either end"
        )

    async def _holds(self, found: Survey) -> bool:
        """Adds the memory's ends and the live readings to the evidence. True if that shows the records' times."""
        finder = self._finder
        is_known = bool(finder.evidence.records)
        for index, raw in found.records().items():
            finder.evidence.add_record(raw, None if is_known else index)
        self._live.note_moments()
        if "Time" not in (await finder.prove()).bases and len(finder.evidence.records) >= 2 * ENOUGH_RECORDS:
            await self._find_turn(found)
            self._live.note_moments()
            await finder.prove()
        return self._has_time()

    def _has_time(self) -> bool:
        has_time = self._finder.proof is not None and "Time" in self._finder.proof.bases
        self._live.is_time_confirmed |= has_time and not self._finder.evidence.lagging
        return has_time

    async def _try_unanchored(self) -> None:
        """The live time may be another count than the records', or of a measurement that was not saved."""
        evidence = self._finder.evidence
        if self._live.total_hours is not None:
            evidence.moments, evidence.lagging = [], True
            self._live.note_moments()
            times_h = list(filter(None, map((await self._finder.prove()).time_h, evidence.records)))
            if times_h:  # the live values are from some time within the interval after the newest record
                self._live.note_moments(max(times_h) + (evidence.period_s or 0) / 7200)
                await self._finder.prove()
        elif self._model.measured and not evidence.lagging:
            proof = await asyncio.to_thread(prove, self._model, replace(evidence.copy(), lagging=True))
            newest_h = max(filter(None, map(proof.time_h, evidence.records)), default=-math.inf)
            behind_s = 3600 * (float(self._live.values.get("Time") or 0) - newest_h)
            if 0 <= behind_s <= _MOST_UNSAVED_RECORDS * (evidence.period_s or 0):
                evidence.lagging = True
                await self._finder.prove()

    async def _find_turn(self, found: Survey) -> None:
        """Reads the ends again, and the two records between which a full ring that writes in place starts anew."""
        size = await self._channel.run(self._memory.size)
        ends = {
            index + (size.used - found.used) * (index > 1)
            for index in found.records()
            if index in (0, 1, found.used - 1, found.used)
        }
        await self._sample(sorted(index for index in ends if index >= 0))
        if size.used < size.capacity:
            return
        keys = await self._read_at(spread(range(1, size.used), 2 * ENOUGH_RECORDS + 2))
        if (key := await asyncio.to_thread(order_key, keys)) is None:
            return
        low, high = max(pairwise(keys), key=lambda pair: abs(key(keys[pair[0]]) - key(keys[pair[1]])))
        while high - low > 1 and (middle := (low + high) // 2) in (read := await self._read_at([middle])):
            keys |= read
            is_before = abs(key(keys[middle]) - key(keys[low])) < abs(key(keys[middle]) - key(keys[high]))
            low, high = (middle, high) if is_before else (low, middle)
        for index in (low, high):
            self._finder.evidence.add_record(keys[index], index)

    async def _read_at(self, indexes: Sequence[int]) -> dict[int, bytes]:
        found = {}
        for index in indexes:
            if raw := await self._channel.run(lambda sdo: self._memory.record_if_any(sdo, index)):  # noqa: B023
                found[index] = raw
        return found

    async def _sample(self, indexes: Sequence[int]) -> None:
        for index, raw in (await self._read_at(indexes)).items():
            self._finder.evidence.add_record(raw, index)
