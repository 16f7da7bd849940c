"""A sensor's RS232 protocol, served to one client.

Commands are carried out one after the other. Whatever cannot be, is answered `?<command>` and logged. Automatic
sending belongs to the client that switched it on, and pauses during a dump.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing

from oilgate._errors import NotSupported, OilgateError
from oilgate._support.quiet import QuietLog
from oilgate.config._specs import LineSpec
from oilgate.faces._face import Face
from oilgate.faces.streams._lines import Line, line_server
from oilgate.models._quantity import Setting, Value
from oilgate.sensor._sensor import Record, Sensor, SensorEvent
from oilgate.sensor._values import imitated_values, measurement_key
from oilgate.text._commands import Do, Dump, Get, List, Query, Request, Set, parse_command
from oilgate.text._framing import MAX_COMMAND_BYTES, Command, CommandSplitter, plain
from oilgate.text._replies import FINISHED, Missing, Replies, Values, refusal, setting_reply

SECONDS_PER_MINUTE = 60.0
UNTIMED_PAUSE_S = 1.0
_PER_MEASUREMENT, _BY_MINUTES = "AutoT", "TrAu"

_log = logging.getLogger(__name__)


class TextFace(Face):
    """`auto_send` is what `AutoT` or `TrAu` is when a client connects."""

    def __init__(
        self, sensor: Sensor, spec: LineSpec, *, read_only: bool = False, missing: Missing = "nan", auto_send: int = 0
    ) -> None:
        self.sensor = sensor
        self.read_only = read_only
        self.missing: Missing = missing
        self.auto_send = auto_send
        self.log = QuietLog(_log)
        self._server = line_server(spec, lambda line: _Client(self, line).serve())

    @property
    def location(self) -> str:
        return self._server.location

    async def start(self) -> None:
        await self._server.start()

    async def close(self) -> None:
        await self._server.close()


class _Client:
    def __init__(self, face: TextFace, line: Line) -> None:
        self._face = face
        self._sensor = face.sensor
        self._line = line
        self._splitter = CommandSplitter()
        self._unread = b""
        self._answering = asyncio.Lock()
        self._own_settings: dict[str, int] = {_PER_MEASUREMENT: min(face.auto_send, 1), _BY_MINUTES: face.auto_send}
        self._sent: object = None
        self._automatic: asyncio.Task[None] | None = None

    @property
    def _replies(self) -> Replies:
        """An RS232 source has noted its sensor's own wording."""
        return Replies(self._sensor.model, self._face.missing, getattr(self._sensor, "wording", None))

    async def serve(self) -> None:
        self._restart_automatic_sending()
        try:
            while data := self._unread or await self._line.read():
                command, self._unread = self._splitter.take(data)
                if command is not None:
                    async with self._answering:
                        await self._answer(command)
                if self._unread:
                    await asyncio.sleep(0)  # a flood of commands must not starve the others
        finally:
            if self._automatic is not None:
                self._automatic.cancel()

    async def _answer(self, command: Command) -> None:
        try:
            if command.too_long:
                raise NotSupported(f"the line is longer than {MAX_COMMAND_BYTES} bytes")
            request = parse_command(self._sensor.model, command.text)
            if request is None:
                raise NotSupported(f"{self._sensor.model.name} has no such command")
            if isinstance(request, Dump):
                await self._dump_until_key(request)
            else:
                await self._line.write(await self._carry_out(request))
        except OilgateError as error:
            if command.text:
                self._face.log.warning(f"{self._face.location}: refused {command.text[:40]!r}: {error}")
            await self._line.write(refusal(command.text))

    async def _carry_out(self, request: Request) -> bytes:
        sensor = self._sensor
        match request:
            case Query("RVal"):
                return await self._readings()
            case Query("RID"):
                sensor.latest()  # a lost sensor does not identify itself
                return self._replies.identity(sensor.identity)
            case Query("RMemO"):
                return self._replies.header(await sensor.history_columns())
            case Query(command):
                size = await sensor.history_size()
                return self._replies.memory_size(command[1:], size.capacity if command == "RMemS" else size.used)
            case List(command):
                return await self._listing(command)
            case Get(setting):
                return setting_reply(setting, await sensor.get(setting.name))
            case Set(setting, argument):
                return setting_reply(setting, await self._set(setting, argument))
            case Do(action):
                self._check_writable()
                await sensor.do(action.name)
                return plain(action.reply) if action.reply else await self._readings(counts_as_sent=True)
        raise AssertionError(request)

    async def _readings(self, *, counts_as_sent: bool = False) -> bytes:
        values = (await self._sensor.read()).values
        if counts_as_sent:
            self._sent = self._measurement(values)
        return self._replies.readings(imitated_values(self._sensor.model, values))

    def _measurement(self, values: Values) -> object:
        model = self._sensor.model
        return measurement_key(model, values) if model.measured else values.get("Time", values)

    async def _listing(self, command: str) -> bytes:
        model = self._sensor.model
        names = [field.name for field in model.dialect.listings[command]]
        asked = [n for n in names if isinstance(model.quantities[n], Setting) and n not in self._own_settings]
        values = await self._sensor.get_many(asked)
        if all(value is None for value in values.values()):
            raise NotSupported(f"{self._sensor.name} can give none of its values")
        return self._replies.listing(command, {**(await self._sensor.read()).values, **values, **self._own_settings})

    async def _set(self, setting: Setting, argument: str) -> Value:
        if setting.name in self._own_settings:
            self._own_settings[setting.name] = int(self._sensor.model.check(setting, argument))
            self._restart_automatic_sending()
            return self._own_settings[setting.name]
        self._check_writable()
        value = self._sensor.model.check(await self._sensor.setting_now(setting.name), argument, "text")
        return await self._sensor.set(setting.name, value)

    def _check_writable(self) -> None:
        if self._face.read_only:
            raise NotSupported("this face is read-only; see --read-only and --allow-writes")

    async def _dump_until_key(self, request: Dump) -> None:
        dumping = asyncio.create_task(self._dump(request))
        watching = asyncio.create_task(self._wait_for_key())
        try:
            await asyncio.wait((dumping, watching), return_when=asyncio.FIRST_COMPLETED)
        finally:
            dumping.cancel()
            watching.cancel()
            outcomes = await asyncio.gather(dumping, watching, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _wait_for_key(self) -> None:
        """The key is swallowed, unless it begins a whole command. Commands sent along with the dump's own just wait."""
        data = b""
        if not self._starts_with_command(self._unread):
            data, self._unread = self._unread, b""
        while not data:
            if not (data := await self._line.read()):
                await asyncio.Event().wait()  # it has only finished typing, as `echo RMem | nc` does
            data = self._splitter.without_line_end_tail(data)
        self._unread += data if self._starts_with_command(data) else self._splitter.discard_key(data)

    def _starts_with_command(self, data: bytes) -> bool:
        command, _ = CommandSplitter().take(data)
        return command is not None and parse_command(self._sensor.model, command.text) is not None

    async def _dump(self, request: Dump) -> None:
        replies, columns, whole = self._replies, await self._sensor.history_columns(), request == Dump()
        # The header waits for the first record, so that a dump which cannot be had is refused and nothing more.
        header, is_known = replies.header(columns) if whole else b"", False
        async with aclosing(await self._select(request)) as records:
            async for record in records:
                is_known |= bool(record.values)
                if not is_known:
                    raise NotSupported("no column of the records is known yet; `oilgate history learn` says why")
                await self._line.write(header + replies.record(columns, record.values, in_full_dump=whole))
                header = b""
                await asyncio.sleep(0)  # records come in bursts, which must not delay other clients
        await self._line.write(header + (plain(FINISHED) if replies.model.dialect.dump_ends_with_finished else b""))

    async def _select(self, request: Dump) -> AsyncGenerator[Record, None]:
        if request.back is None:
            return self._sensor.history(start=request.start or 0, count=request.count, hours=request.hours)
        if request.count is None:
            return self._sensor.history(last=request.back)
        used = (await self._sensor.history_size()).used
        return self._sensor.history(start=max(used - request.back, 0), count=request.count)

    def _restart_automatic_sending(self) -> None:
        if self._automatic is not None:
            self._automatic.cancel()
        if self._sensor.state == "alive":
            self._sent = self._measurement(self._sensor.latest().values)
        self._automatic = asyncio.create_task(self._send_automatically()) if any(self._own_settings.values()) else None

    async def _send_automatically(self) -> None:
        await self._sensor.wait_alive()
        with contextlib.suppress(OSError):  # `serve` sees the client go, too
            if _BY_MINUTES in self._sensor.model.quantities:
                while self._own_settings[_BY_MINUTES]:
                    await asyncio.sleep(self._own_settings[_BY_MINUTES] * SECONDS_PER_MINUTE)
                    await self._send_unasked(only_if_new=False)
            elif self._own_settings[_PER_MEASUREMENT]:
                await self._send_each_measurement()

    async def _send_each_measurement(self) -> None:
        changed = asyncio.Event()

        def on_event(event: SensorEvent) -> None:
            if event.kind == "reading":
                changed.set()

        unsubscribe = self._sensor.subscribe(on_event)
        try:
            while True:
                await self._send_unasked(only_if_new=True)
                if "Time" not in self._sensor.model.quantities:
                    await asyncio.sleep(UNTIMED_PAUSE_S)
                await changed.wait()
                changed.clear()
        finally:
            unsubscribe()

    async def _send_unasked(self, *, only_if_new: bool) -> None:
        async with self._answering:
            with contextlib.suppress(OilgateError):  # a lost sensor sends nothing
                if not only_if_new or self._measurement((await self._sensor.read()).values) != self._sent:
                    await self._line.write(await self._readings(counts_as_sent=True))
