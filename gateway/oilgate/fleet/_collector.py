"""A running collector: its store, its session at the broker, and its page."""

import asyncio
import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from oilgate._errors import ConfigError
from oilgate._support.address import parse_address
from oilgate._support.quiet import QuietLog
from oilgate._support.toml import validate
from oilgate.config._services import CollectorConfig
from oilgate.faces.mqtt._access import load_access
from oilgate.faces.mqtt._connection import BrokerError, Unanswered
from oilgate.faces.web._service import require_libraries
from oilgate.fleet._intake import Batch, Intake
from oilgate.fleet._paho import Received
from oilgate.fleet._seats import group_of, leave_seat, take_empty_seat, take_seat
from oilgate.fleet._subscription import Subscription
from oilgate.store._database import DIGESTED_PER_FLEET_STEP, Database, is_url
from oilgate.store._schema import StoreError
from oilgate.store._store import Store

RETRY_S = 0.5
"""Short, so that a broker that has lost the session has it again before the gateways return."""
EMPTY_SEAT_S = 10.0
DRAINED_AFTER_S = 2.0
_COUNT_GAPS_S = 2.0
_GAP_IS_NEWS_S = 3600.0
_BUSY_FROM = 1000  # messages in two batches

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


class Collector:
    """What `oilgate collect` runs, within `async with`: it stores what all gateways publish, each message once.

    `store` is an SQLite file or `postgresql://...`, where several collectors share the load. `mqtt` is the broker's
    URL, and `web` the page's `HOST:PORT`; or each is a mapping with the keys of that table in a gateway's config.
    `keep_days`, `keep_records_days` and `max_mb` bound the store as a gateway's, and 0 is no bound.

    Raises `ConfigError` for a wrong setting, a file that is not a collector's store, or an address that cannot be had.
    A broker or a database that is away is waited for, and `problem` says so.
    """

    def __init__(
        self,
        mqtt: str | Mapping[str, Any],
        store: str | os.PathLike[str],
        web: str | Mapping[str, Any] | None = None,
        *,
        keep_days: int = 0,
        keep_records_days: int = 0,
        max_mb: float = 0,
    ) -> None:
        url = location if is_url(location := os.fspath(store)) else None
        if "://" in location and not url:
            raise ConfigError("the store is a file, or postgresql://[USER@]HOST[:PORT]/DATABASE")
        bounds = {"keep_days": keep_days, "keep_records_days": keep_records_days, "max_mb": max_mb}
        tables = {
            "mqtt": {"url": mqtt} if isinstance(mqtt, str) else dict(mqtt),
            "store": {"path": Path() if url else Path(location), **bounds},
            "web": {"address": web} if isinstance(web, str) else web and dict(web),
        }
        self._config = validate(tables, CollectorConfig)
        self._access = load_access(self._config.mqtt)
        self._store = Store(self._config.store, fleet=True, url=url)
        self._is_shared = url is not None
        self.sent = 0
        """Entries that it has stored."""
        self.skipped = 0
        """Messages that were malformed or too large."""
        self.missing = 0
        """Entries that machines sent and the store never got."""
        self.page: str | None = None
        """The page's URL, once it is served."""
        self._problem: str | None = "not connected yet"
        self._missed_before: int | None = None
        self._missed_at_s = 0.0
        self._group: str | None = None
        self._seat = 0
        self._intake = Intake()
        self._stopped = threading.Event()
        self._quiet = QuietLog(_log)
        self._stack = contextlib.AsyncExitStack()

    @property
    def problem(self) -> str | None:
        """Why it does not collect, or that it has found entries missing within the last hour."""
        if self._problem is None and self._missed_before is not None and self.missing > self._missed_before:
            count = self.missing - self._missed_before
            return (
                f"{count:,} entries that gateways sent have not arrived; check the broker's limits on size and queues"
            )
        return self._problem

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        async with self._stack as stack:
            await self._store.acquire()
            stack.push_async_callback(self._store.release)
            if (web := self._config.web) is not None:
                require_libraries()
                from oilgate.faces.web._face import WebFace
                from oilgate.faces.web._overview import Parts

                face = WebFace(Parts((), store=self._store, mqtt=self), parse_address(web.address), web.hosts)
                self.page = (await stack.enter_async_context(face)).location
                _log.info("serving the web page at %s", self.page)
            for work in (self._collect, self._clear_empty_seats)[: 1 + self._is_shared]:
                thread = threading.Thread(target=work, name="oilgate-collector", daemon=True)
                thread.start()
                stack.push_async_callback(asyncio.to_thread, thread.join, 10)
            stack.callback(self._stopped.set)
            stack.callback(asyncio.create_task(self._count_gaps()).cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def _submit(self, job: Callable[[Database], _Result]) -> Future[_Result]:
        return asyncio.run_coroutine_threadsafe(self._store.run(job), self._loop)

    def _run(self, job: Callable[[Database], _Result]) -> _Result:
        return self._submit(job).result()

    def _topics(self) -> list[str]:
        """Each collector gets every status: a shared subscription gets no retained one, and would lose their order."""
        prefix, shared = self._config.mqtt.prefix, f"$share/{self._group}/" * self._is_shared
        return [f"{prefix}/+/status", f"{shared}{prefix}/+/+/+", f"{shared}{prefix}/+/sent"]

    def _collect(self) -> None:
        while not self._stopped.is_set():
            try:
                self._group = self._group or self._run(group_of)
                self._seat = self._run(partial(take_seat, wanted=self._seat))
                with self._session(self._seat) as subscription:
                    subscription.subscribe(self._topics())
                    for _ in self._take(subscription):
                        if self._problem is not None and subscription.is_answered:
                            _log.info("collecting from %s into %s", self._access.broker, self._store)
                            self._problem = None
            except StoreError:  # which the store has told
                self._problem = "messages wait at the broker until the store works"
            except Exception as error:
                if not self._stopped.is_set():
                    self._problem = str(error) if isinstance(error, BrokerError) else repr(error)
                    self._quiet.warning(f"broker {self._access.broker}: {self._problem}. Trying again")
            self._stopped.wait(RETRY_S)

    def _clear_empty_seats(self) -> None:
        while not self._stopped.wait(EMPTY_SEAT_S):
            with contextlib.suppress(StoreError, BrokerError):
                seat = None if self._problem else self._run(partial(take_empty_seat, own=self._seat))
                if seat is not None:
                    self._clear(seat)

    def _clear(self, seat: int) -> None:
        """Takes over what the broker has queued for a collector that is gone, and has it queue no more."""
        is_cleared = False
        try:
            with self._session(seat) as subscription:
                subscription.unsubscribe(self._topics())
                last_s = time.monotonic()
                for is_busy in self._take(subscription, with_statuses=False):  # ours are newer
                    if is_busy or not subscription.is_answered:
                        last_s = time.monotonic()
                    if is_cleared := time.monotonic() - last_s > DRAINED_AFTER_S:
                        break
        finally:
            self._run(partial(leave_seat, seat=seat, is_cleared=is_cleared))

    @contextlib.contextmanager
    def _session(self, seat: int) -> Iterator[Subscription]:
        config = self._config.mqtt
        versions = ["5", "3.1.1"] if config.version == "auto" else [config.version]
        while True:
            new = Subscription(
                self._access, f"{self._group}-{seat}", self._stopped.is_set, version_5=versions.pop(0) == "5"
            )
            with contextlib.closing(new):
                try:
                    new.open(config.keepalive)
                except Unanswered:
                    if versions:
                        continue
                    raise
                yield new
                return

    def _take(self, subscription: Subscription, with_statuses: bool = True) -> Iterator[bool]:
        """Reads each batch while the one before is being stored. After each, yields whether it had messages."""
        storing: Future[None] | None = None
        stored: Sequence[Received] = ()
        has_news = False
        while storing or not self._stopped.is_set():
            messages = [] if self._stopped.is_set() else subscription.receive(may_wait=storing is None)
            wanted = (message for message in messages if with_statuses or not message.topic.endswith("/status"))
            batch = Batch(self._config.mqtt.prefix, wanted, time.time())
            if storing:
                storing.result()
                has_news = True
            storing = self._submit(partial(self._store_batch, batch)) if messages else None
            subscription.acknowledge(stored)
            if has_news and len(stored) + len(messages) < _BUSY_FROM:
                self._loop.call_soon_threadsafe(self._store.wake)
                has_news = False
            stored = messages
            yield bool(messages)

    def _store_batch(self, batch: Batch, database: Database) -> None:
        if database.undigested() >= DIGESTED_PER_FLEET_STEP:  # the digest must keep up, and is cheapest in whole steps
            database.digest_some()
        self.sent += self._intake.store(database, batch)
        self.skipped += len(batch.skipped)
        for why in batch.skipped:
            self._quiet.warning(f"skipping a message on {why}")

    async def _count_gaps(self) -> None:
        query = "SELECT coalesce(sum(last - first + 1), 0) FROM gaps"
        while True:
            with contextlib.suppress(StoreError):
                before = self.missing
                self.missing = int(
                    await self._store.run(lambda database: database.connection.execute(query).fetchone()[0])
                )
                if self._missed_before is not None and self.missing > before:
                    self._missed_at_s = time.monotonic()
                elif self._missed_before is None or time.monotonic() - self._missed_at_s > _GAP_IS_NEWS_S:
                    self._missed_before = self.missing
                elif self.missing > self._missed_before and self._problem is None:  # and so not merely out of order
                    self._quiet.warning(str(self.problem))
            await asyncio.sleep(_COUNT_GAPS_S)
