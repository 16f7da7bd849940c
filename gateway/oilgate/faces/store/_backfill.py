"""Copies a sensor's history memory into the store, each record once, however often it is interrupted.

Positions prove nothing: the memory may have been cleared or have moved on. So the store is asked whether it has a
record, by its content. What it lacks is one run of records, which ends at the newest or begins where the last new one
was found. A copy starts at a record before that run which the store has, stepping back until it finds one, and goes
oldest first. So whatever is stored has no hole before it, and the next attempt can go on in the same way.

A full ring that writes in place, read without a layout that tells the times, has that run anywhere. Reading all of it
finds the place, and that is done when a full memory has shown nothing new for a while.
"""

import asyncio
import contextlib
import logging
import time
from contextlib import aclosing
from functools import partial

from fieldcan import FieldcanError
from oilgate._errors import NotSupported, OilgateError, SensorOffline
from oilgate._support.clock import wait_at_most
from oilgate.faces.store._layouts import Walk, count_from, decode_anew, keep_layout, kept_layout
from oilgate.history._finder import FindsLayout
from oilgate.history.proof._result import Proof
from oilgate.sensor._sensor import HistorySize, Identity, Record, Sensor, SensorEvent, operating_time_h
from oilgate.sensor._values import measurement_key
from oilgate.store._entries import Entry, SensorInfo, hours_in, info_of, sensor_id
from oilgate.store._schema import StoreError
from oilgate.store._store import Store
from oilgate.store.derived._dating import latest_date

LOOK_INTERVAL_S = 60.0
PAUSE_S = 2.0
RETRY_S = 10.0
FIRST_SWEEP_S, LONGEST_SWEEP_S = 600.0, 6 * 3600.0
_BATCH_RECORDS, _BATCH_S = 64, 1.0
_HELD_BATCH_RECORDS, _HELD_BATCH_S = 1000, 60.0
_RUNS_PER_LOOK = 3
_WORTH_TELLING_RECORDS = 10

_log = logging.getLogger(__name__)


class Backfill:
    """Follows one route. The work for a sensor ends when that is lost or replaced."""

    def __init__(self, sensor: Sensor, store: Store) -> None:
        self._sensor = sensor
        self._store = store
        self._due = asyncio.Event()
        self._time: object = None
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        self._unsubscribe = self._sensor.subscribe(self._on_event)
        if isinstance(self._sensor, FindsLayout):
            self._sensor.finder.recall = self._recall
            self._sensor.finder.listeners.append(self._due.set)
        self._begin_anew()

    async def _recall(self, identity: Identity) -> str | None:
        with contextlib.suppress(StoreError):
            if identity.serial_number is not None and not self._store.problem:
                kept = await self._store.run(lambda database: kept_layout(database, sensor_id(self._sensor, identity)))
                return kept and kept[1]
        return None

    async def close(self) -> None:
        self._unsubscribe()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_event(self, event: SensorEvent) -> None:
        if event.kind in ("alive", "lost"):
            self._begin_anew()
        elif event.kind == "reading" and self._sensor.model.measured:
            before, self._time = self._time, measurement_key(self._sensor.model, self._sensor.latest().values)
            if self._time != before:
                self._due.set()

    def _begin_anew(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._sensor.state == "alive" and self._sensor.model.columns:
            task = asyncio.create_task(self._keep_up(_Copier(self._sensor, info_of(self._sensor), self._store)))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _keep_up(self, copier: "_Copier") -> None:
        name, failing = self._sensor.name, False
        while True:
            self._due.clear()
            try:
                count = await copier.catch_up()
            except NotSupported as error:
                _log.warning("%s: its history cannot be stored: %s", name, error)
                return
            except Exception as error:
                if not failing and not isinstance(error, StoreError | SensorOffline):  # those are told elsewhere
                    unforeseen = not isinstance(error, OilgateError | FieldcanError)
                    _log.warning("%s: fetching its history failed, will retry: %s", name, error, exc_info=unforeseen)
                    failing = True
                await asyncio.sleep(RETRY_S)
                continue
            if failing or count >= _WORTH_TELLING_RECORDS:
                _log.info("%s: stored %d history records, and is up to date", name, count)
            failing = False
            await wait_at_most(self._due, LOOK_INTERVAL_S)
            await asyncio.sleep(PAUSE_S)  # a sensor may save its record a moment after it shows the measurement


class _Copier:
    def __init__(self, sensor: Sensor, info: SensorInfo, store: Store) -> None:
        self._sensor = sensor
        self._info = info
        self._store = store
        self._size = HistorySize(0, 0)
        self._gives_bytes = self._has_times = False
        self._generation = store.generation
        self._kept: tuple[int, Proof] | None = None
        self._news_s = time.monotonic()
        self._sweep_after_s = FIRST_SWEEP_S

    async def catch_up(self) -> int:
        """Returns the number of records that were new."""
        await self._store.settle()  # records are dated and placed by what has been seen of the sensor
        if isinstance(self._sensor, FindsLayout):
            await self._keep_layout(self._sensor)
        count = 0
        if self._generation != (generation := self._store.generation):  # a repair may have lost records anywhere
            self._size = await self._sensor.history_size()
            count, self._generation = await self._copy(0, to_the_end=True) or 0, generation
        for _ in range(_RUNS_PER_LOOK):
            self._size = await self._sensor.history_size()
            position = await self._find_missing()
            if position is None:
                break
            count += await self._copy_run(position)
        in_doubt = self._gives_bytes and self._size.used >= self._size.capacity
        if count:
            self._news_s = time.monotonic()
        elif in_doubt and time.monotonic() - self._news_s > self._sweep_after_s:
            count = await self._copy(0, to_the_end=True) or 0
            self._news_s, self._sweep_after_s = time.monotonic(), min(2 * self._sweep_after_s, LONGEST_SWEEP_S)
        return count

    async def _keep_layout(self, source: FindsLayout) -> None:
        """Stored records get their values first, so that a crash leaves none behind."""
        proof, store, info = source.finder.proof or await source.learn_layout(), self._store, self._info
        if self._kept == (store.generation, proof) or not proof.sampled:
            return
        evidence, layout = source.finder.evidence.to_json(), proof.layout.to_toml() if proof.layout else ""
        kept = await store.run(lambda database: kept_layout(database, info.id))
        if kept is None or kept[0] != layout:
            walk: Walk | None = Walk(await self._count_in_memory())
            while walk is not None:
                walk = await store.run(partial(decode_anew, sensor=info, proof=proof, walk=walk))
        if kept != (layout, evidence):
            await store.run(lambda database: keep_layout(database, info.id, layout, evidence))
        self._kept = store.generation, proof

    async def _count_in_memory(self) -> int:
        """Of the newest stored records. None are if the store lacks the memory's oldest, as after it was erased."""
        used = (await self._sensor.history_size()).used
        oldest = [self._entry(record) async for record in self._sensor.history(count=1)]
        return min(used, await self._store.run(partial(count_from, record=oldest[0]))) if oldest else 0

    async def _find_missing(self) -> int | None:
        expected = await self._store.run(lambda database: database.next_position(self._info.id))
        newest = self._size.used - 1
        # With the times, the records are in order, and whatever is missing ends at the newest.
        for position in (
            (newest,) if self._has_times and expected in (0, newest + 1) else dict.fromkeys((expected, newest))
        ):
            if 0 <= position < self._size.used:
                for record in [record async for record in self._sensor.history(start=position, count=1)]:
                    if not await self._is_stored(self._entry(record)):
                        return position
        return None

    async def _copy_run(self, missing_position: int) -> int:
        step = 1
        while (count := await self._copy(max(missing_position - step, 0))) is None:
            step *= 2
        return count

    async def _copy(self, start: int, *, to_the_end: bool = False) -> int | None:
        """From `start` to the end of the first missing run. None, with nothing stored, if that began earlier."""
        watched_from_h = await self._store.run(lambda database: database.watched_from_h(self._sensor.name))
        count, position, stored_s = 0, start, time.monotonic()
        batch: list[Entry] = []
        async with aclosing(self._sensor.history(start=start)) as records:
            async for record in records:
                batch.append(self._entry(record))
                if position == start > 0 and len(batch) == 1 and not await self._is_stored(batch[0]):
                    return None
                # Whether one that would get an exact date is from before a reset shows only in those that follow it.
                is_held = (batch[-1].hours or 0) >= watched_from_h
                most, longest_s = (_HELD_BATCH_RECORDS, _HELD_BATCH_S) if is_held else (_BATCH_RECORDS, _BATCH_S)
                if len(batch) >= most or time.monotonic() - stored_s >= longest_s:
                    news = await self._add(batch, position)
                    count, position, batch, stored_s = count + sum(news), position + len(batch), [], time.monotonic()
                    if count and not any(news) and not to_the_end:
                        return count
        return count + sum(await self._add(batch, position) if batch else ())

    async def _is_stored(self, record: Entry) -> bool:
        return await self._store.run(lambda database: database.has_record(record))

    async def _add(self, records: list[Entry], position: int) -> list[bool]:
        capacity = max(self._size.capacity, self._size.used, 1)
        try:
            return await self._store.run(lambda database: database.add_records(records, position, capacity))
        finally:
            self._store.on_news()

    def _entry(self, record: Record) -> Entry:
        self._gives_bytes = record.raw is not None
        hours = hours_in(self._info, record.values)
        self._has_times = hours is not None and self._gives_bytes
        live, name = self._sensor.latest(), self._sensor.name
        latest = latest_date(hours, time.time() - live.age_s, operating_time_h(live.values))
        return Entry(
            self._info, name, "record", dict(record.values), hours, record.raw, measured_at=latest, is_bound=True
        )
