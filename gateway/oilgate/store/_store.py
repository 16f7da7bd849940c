"""The store as the event loop sees it: nothing waits for the disk on the loop, and a failing disk stops nothing."""

import asyncio
import contextlib
import itertools
import logging
import os
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from oilgate._errors import ConfigError
from oilgate._support.clock import wait_at_most
from oilgate._support.quiet import QuietLog
from oilgate.config._services import StoreConfig
from oilgate.store._database import Database, this_computer
from oilgate.store._entries import Entry
from oilgate.store._pacing import paced
from oilgate.store._retention import prune
from oilgate.store._schema import LOST_MARK, SENT_MARK, StoreError, is_damage, primary_code
from oilgate.store.backends._file import Replaced, StoreFile

if TYPE_CHECKING:
    from oilgate.store._reader import StoreReader

MAX_WAITING_ENTRIES = 10_000
RETRY_S = 5.0
PRUNE_INTERVAL_S = 60.0
_LONGEST_REPAIR_PAUSE_S = 3600.0
_GATHER_S = 0.2  # one write to the flash memory for all that happens at once
_ENTRIES_PER_WRITE = 500
_FULL_BELOW_BYTES = 1 << 20

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


class Store:
    """Shared by the faces that use it: it is open from the first `acquire` to the last `release`.

    A collector's is of a `fleet`, and may be at PostgreSQL's `url` instead of the config's path.
    """

    def __init__(
        self,
        config: StoreConfig,
        *,
        feeds_mqtt: bool = False,
        machine: str | None = None,
        fleet: bool = False,
        url: str | None = None,
    ) -> None:
        self.config = config
        self.machine = None if fleet else machine or this_computer()
        self._location: str | Path = url or config.path
        self.problem: str | None = None
        self.notice: str | None = None
        """What last befell the file, and is over."""
        self.dropped = 0
        self.lost = 0
        """To damage, in all the life of the store."""
        self.generation = 0
        """Rises when another file takes the store's place, which may lack entries and have other row numbers."""
        self.waiting: deque[Entry] = deque(maxlen=MAX_WAITING_ENTRIES)
        """Not yet on the disk."""
        self.on_news: Callable[[], None] = lambda: None
        self._feeds_mqtt = feeds_mqtt
        self._database = Database(self._location, fleet=fleet, machine=machine)
        self._file = file if isinstance(file := self._database.file, StoreFile) else None
        self._is_behind = True
        self._meanwhile = "Messages wait at the broker" if fleet else "The gateway runs on"
        self._thread = ThreadPoolExecutor(1, "oilgate-store")
        self._marks: dict[str, int] = {}
        self._due = asyncio.Event()
        self._closing = asyncio.Event()
        self._users = 0
        self._opening: asyncio.Task[None] | None = None
        self._writing: asyncio.Task[None] | None = None
        self._quiet = QuietLog(_log)
        self._dropped_before = 0
        self._is_damaged = False
        self._replaced: tuple[int, str] | None = None
        self._repair_at_s = self._repair_pause_s = 0.0
        self._ending = threading.Event()

    async def acquire(self) -> None:
        self._opening = self._opening or asyncio.create_task(self._open())
        await self._opening
        self._users += 1

    async def release(self) -> None:
        self._users -= 1
        if self._users or self._writing is None:
            return
        self._closing.set()
        self._ending.set()
        self._due.set()
        await self._writing
        if self.waiting:
            _log.error("%d entries could not be stored before the end", len(self.waiting))
        await self._close()

    def add(self, entry: Entry) -> None:
        if len(self.waiting) == self.waiting.maxlen:
            self.dropped += 1
            self._quiet.warning(f"the store is {len(self.waiting):,} entries behind; dropping the oldest")
        self.waiting.append(entry)
        self._due.set()
        if self.problem:
            self.on_news()

    def __str__(self) -> str:
        return str(self._database.file)

    def reading(self) -> "contextlib.AbstractContextManager[StoreReader]":
        """It blocks, and has a connection of its own: use it on another thread."""
        from oilgate.store._reader import open_in_use

        return open_in_use(self._location)

    def wake(self) -> None:
        """There are entries to digest."""
        self._due.set()

    async def settle(self) -> None:
        """Waits until what has been added so far is stored and digested. Raises `StoreError` if that fails."""
        last = self.waiting[-1] if self.waiting else None
        while not self.problem and (self._is_behind or any(entry is last for entry in self.waiting)):
            await asyncio.sleep(_GATHER_S / 2)
        if self.problem:
            raise StoreError(self.problem)

    def set_mark(self, name: str, value: int) -> None:
        self._marks[name] = value
        self._due.set()

    async def run(self, job: Callable[[Database], _Result]) -> _Result:
        """On the store's thread. A failure is reported here, and raised as `StoreError`."""

        def checked_job() -> _Result:
            # A job that was queued for one file must not carry its row numbers into the next.
            if self._replaced is not None and self._replaced[0] >= generation:
                raise Replaced(self._replaced[1])
            try:
                self._database.file.check_identity()
            except Replaced as error:
                self._replaced = generation, str(error)
                raise
            return job(self._database)

        generation = self.generation
        if self._is_damaged:  # and the thread may be at the repair for minutes
            raise StoreError(self.problem)
        try:
            return await self._on_thread(checked_job)
        except Exception as error:
            self.report(error, generation)
            raise StoreError(self.problem or str(error)) from error

    def report(self, error: Exception, generation: int) -> None:
        """A failure, with the `generation` at which the work began. Also for those who read the file by themselves."""
        if generation == self.generation:
            self._fail(error)

    async def _on_thread(self, job: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, job)

    async def _open(self) -> None:
        """A wrong path or file ends the start. A failing disk or a damaged store does not: the others are needed."""
        try:
            self.lost = await self._on_thread(lambda: self._database.mark(LOST_MARK))
        except ConfigError:
            await self._close()
            raise
        except Exception as error:
            self._fail(error)
        self._writing = asyncio.create_task(self._keep_writing())

    async def _close(self) -> None:
        await self._on_thread(self._database.close)
        self._thread.shutdown(wait=False)

    def _is_full(self) -> bool:
        try:
            return shutil.disk_usage(self.config.path.parent).free < _FULL_BELOW_BYTES
        except OSError:
            return False

    def _is_read_only(self) -> bool:
        return os.path.exists(self.config.path) and not os.access(self.config.path, os.W_OK)

    def _fail(self, error: Exception) -> None:
        code = primary_code(error) if isinstance(error, sqlite3.Error) else None
        if is_damage(error) and self._file:
            problem, self._is_damaged = "the file is damaged; what can be read is being carried into a new one", True
        elif isinstance(error, Replaced):
            problem = self.notice = str(error)
            self._begin_generation()
        elif code == sqlite3.SQLITE_FULL or (code and self._is_full()):
            problem = "the disk is full; free some space, or set max_mb"
        elif code == sqlite3.SQLITE_BUSY:
            problem = "another program has locked it; close that"
        elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN) or (code and self._is_read_only()):
            problem = "its disk is read-only, or this user may not write to the file and its folder; check both"
        else:
            problem = f"{error}; check the disk" if code or isinstance(error, OSError) else str(error)
            problem = problem.removeprefix(f"{self}: ")
        if problem != self.problem:
            self._quiet.warning(f"cannot write the store {self}: {problem}. {self._meanwhile}")
            self.problem = problem
            self._due.set()
            self.on_news()

    def _begin_generation(self) -> None:
        self.generation += 1
        self._marks.clear()

    async def _keep_writing(self) -> None:
        prune_at_s, has_chores = 0.0, True
        while not self._closing.is_set():
            if self._is_damaged and time.monotonic() >= self._repair_at_s:
                await self._repair()
            elif self.problem:
                await wait_at_most(self._closing, RETRY_S)
            elif not has_chores and not self._is_behind:
                await wait_at_most(self._due, RETRY_S)
                await wait_at_most(self._closing, _GATHER_S)
            self._due.clear()
            with contextlib.suppress(StoreError):
                await self.run(lambda _: self._file.check_soundness() if self._file and not self.problem else None)
            await self._write_all()
            await self._digest()
            if has_chores or self.problem or time.monotonic() >= prune_at_s:
                prune_at_s = time.monotonic() + PRUNE_INTERVAL_S
                has_chores = await self._prune()
                await self._check_older()
        await self._write_all()

    async def _repair(self) -> None:
        def pace(items: Iterable[_Result]) -> Iterator[_Result]:
            for item in paced(items):
                if self._ending.is_set():
                    raise InterruptedError
                yield item

        file = self._file
        assert file is not None, "only a file is found damaged"
        try:
            self.notice = await self._on_thread(lambda: file.repair(pace))
        except InterruptedError:
            return
        except Exception as error:
            self._is_damaged = not isinstance(error, ConfigError | Replaced)
            cause = f"the file is damaged, and cannot be repaired yet: {error}"
            self._fail(StoreError(cause) if self._is_damaged else error)
        else:
            _log.warning("the store %s: %s", self.config.path, self.notice)
            self._is_damaged = False
            self._begin_generation()
        # A dying disk must not be worn out by one copy after another.
        self._repair_pause_s = min(2 * self._repair_pause_s or RETRY_S, _LONGEST_REPAIR_PAUSE_S)
        self._repair_at_s = time.monotonic() + self._repair_pause_s

    async def _check_older(self) -> None:
        with contextlib.suppress(StoreError):
            if (file := self._file) and not self.problem and time.monotonic() >= self._repair_at_s:
                self.notice = await self.run(lambda _: file.check_older()) or self.notice

    async def _digest(self) -> None:
        """It also finds what another program has added, such as a note."""
        if not self.problem:
            with contextlib.suppress(StoreError):
                self._is_behind = await self.run(
                    lambda database: database.digest_some(iter if database.is_fleet else paced)
                )
                self.on_news()

    async def _write_all(self) -> None:
        with contextlib.suppress(StoreError):
            while self.waiting or self._marks or self.problem:
                await self._write_some()
                if len(self.waiting) < _ENTRIES_PER_WRITE and not self._closing.is_set():
                    return

    async def _write_some(self) -> None:
        entries, marks = list(itertools.islice(self.waiting, _ENTRIES_PER_WRITE)), dict(self._marks)
        # Only a write shows that a problem is over, so there is always something to write.
        probe = {"recovered_at": time.time_ns() // 1_000_000} if self.problem else {}
        await self.run(lambda database: database.write(entries, marks | probe))
        written = {entry.uid for entry in entries}
        while self.waiting and self.waiting[0].uid in written:
            self.waiting.popleft()
        self._marks = {name: value for name, value in self._marks.items() if marks.get(name) != value}
        if self.waiting:
            self._due.set()
        if probe and not self._is_damaged:
            self.lost = await self.run(lambda database: database.mark(LOST_MARK))
            lost, self._dropped_before, self.problem = self.dropped - self._dropped_before, self.dropped, None
            self._quiet.warning(f"the store works again; {lost:,} entries were dropped meanwhile")
        if entries or probe:
            self.on_news()

    async def _prune(self) -> bool:
        """True if there may be more to delete."""
        config = self.config
        if not (config.keep_days or config.keep_records_days or config.max_mb):
            return False
        try:
            pruned = await self.run(
                lambda database: prune(database, config, database.mark(SENT_MARK) if self._feeds_mqtt else None)
            )
        except StoreError:
            return False
        if pruned.unsent:
            self._quiet.warning("the store has reached max_mb; deleting old entries that MQTT has not sent")
        return pruned.entries > 0
