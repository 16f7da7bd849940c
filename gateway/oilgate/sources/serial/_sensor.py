"""A sensor on an RS232 line, or behind an Ethernet converter.

It is found by `RID` at each baud rate in turn, then polled with `RVal`. Readings that it sends unasked count as well.
When it falls silent, or its port goes away, the search begins again.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from dataclasses import replace

from oilgate._errors import CommandFailed, NotSupported, OilgateError
from oilgate._support.clock import wait_at_most
from oilgate._support.serial_port import DEFAULT_BAUD, SerialPort
from oilgate.models._model import Model
from oilgate.models._quantity import Action, Setting, Value
from oilgate.models._registry import model_by_text_identity, model_of_fields
from oilgate.sensor._sensor import HistorySize, Identity, Reading, Record
from oilgate.sensor._source import Source
from oilgate.sources.serial._decoding import Decoder
from oilgate.sources.serial._history import SerialHistory
from oilgate.sources.serial._line import NoAnswer, Overhear, SerialLine
from oilgate.text import _parsing
from oilgate.text._commands import write_command
from oilgate.text._framing import Reply, ReplySplitter
from oilgate.text._parsing import TextIdentity, cells_of, named_cells, single_value, value_or_none
from oilgate.text._wording import Cell, Wording

BAUD_RATES = (DEFAULT_BAUD, 19200, 57600, 115200)
RETRY_INTERVAL_S = 1.0
_CHECK_UP_S = 30.0
_LATE_POLL_S = 3.0
_WRITE_TIMEOUT_S = 3.0
_CLEAR_TIMEOUT_S = 30.0
_WAKE_KEY_INTERVAL_S = 0.03  # as a held key repeats

_log = logging.getLogger(__name__)


def _identity_in(reply: Reply) -> TextIdentity | None:
    cells = cells_of(reply)
    return None if cells is None else _parsing.parse_identity(cells)


def _fields_in(reply: Reply) -> list[str] | None:
    cells = cells_of(reply)
    return cells if cells and named_cells(cells) and _parsing.parse_identity(cells) is None else None


def _labels(setting: Setting) -> tuple[str, ...]:
    """What a reply may call it; the longest first, since one may end in another."""
    return tuple(sorted({setting.reply.partition(":")[0], setting.name}, key=len, reverse=True))


class SerialSensor(Source):
    """Without `baud`, each rate is tried."""

    protocol = "text"

    def __init__(
        self,
        name: str,
        url: str,
        *,
        baud: int | None = None,
        model: Model | None = None,
        interval_s: float = 2.0,
        overhear: Overhear = lambda sent, data: None,
    ) -> None:
        super().__init__(name)
        self._url = url
        self._overhear = overhear
        self._baud_rates = [baud or DEFAULT_BAUD] if baud or url.startswith("socket://") else list(BAUD_RATES)
        self._given_model = model
        self._interval_s = interval_s
        self._due = asyncio.Event()
        self._checked_s = float("-inf")
        self._in_doubt = self._has_restarted = False
        self._found: TextIdentity | None = None
        self.wording = Wording()
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        self.report_closed()
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def read(self) -> Reading:
        if self._in_doubt and self._state == "alive":
            values = await self._read_values()
            if not self._has_restarted:
                self.report_values(values)
        return self.latest()

    async def history_columns(self) -> tuple[str, ...]:
        self._check_memory()
        return await self._history.columns()

    async def _run(self) -> None:
        while True:
            try:
                port = await SerialPort.open(self._url, self._baud_rates[0])
            except OilgateError as error:
                self.report_lost(str(error))
                self.report_search_failed()
            else:
                self._line = SerialLine(port, self._on_unasked, self._on_port_gone, self._overhear, self._on_busy)
                try:
                    await self._converse()
                finally:
                    await self._line.close()
            await asyncio.sleep(RETRY_INTERVAL_S)

    async def _converse(self) -> None:
        """Ends when the sensor is not found, so that the port is reopened: a converter may hang without a sign."""
        try:
            await self._identify(await self._search())
            while not self._line.gone:
                await wait_at_most(self._due, self._interval_s)
                self._due.clear()
                await self._poll()
        except Exception as error:  # even after a fault of our own, no old reading may stay current
            _log.debug("%s: polling failed", self.name, exc_info=True)
            if not self._line.gone:
                self.report_lost(str(error), answers=isinstance(error, NotSupported))
            if isinstance(error, NotSupported):
                self.report_search_failed()

    async def _search(self) -> TextIdentity:
        for baud in (*self._baud_rates, self._baud_rates[0]):
            await self._line.set_baud(baud)
            with contextlib.suppress(NoAnswer):
                found = await self._line.ask_once("RID", _identity_in)
                self._baud_rates.sort(key=lambda rate: rate != baud)
                return found
            if self._state == "never seen" and not self._line.gone:
                self._problem = self._silence()
        raise NoAnswer(self._silence())

    def _silence(self) -> str:
        rates = "" if self._url.startswith("socket://") else f" at {', '.join(map(str, self._baud_rates))} baud"
        return f"no answer to RID{rates}; check power and cable, and that it is set to RS232 (see `oilgate wake`)"

    async def _identify(self, found: TextIdentity) -> None:
        if self._state == "alive" and found == self._found:
            model, values = self.model, await self._read_values()
        else:
            model, values = await self._meet(found)
        self._checked_s, self._has_restarted = time.monotonic(), False
        identity = Identity(model.name, found.vendor, found.product, found.serial_number, found.firmware)
        self.report_confirmed(self._interval_s + _LATE_POLL_S)
        self.report_alive(model, identity, values)

    async def _meet(self, found: TextIdentity) -> tuple[Model, dict[str, Value]]:
        cells = await self._line.read("RVal", _fields_in)
        named = named_cells(cells)
        units = tuple((label, c.unit.strip(" []-")) for label, c in named.items() if c.unit)  # the others may be text
        model = (
            self._given_model
            or model_by_text_identity(found.product, named)
            or model_of_fields(found.vendor, found.product, units)
        )
        decoder = Decoder(self.name, model, Wording(identity=found.cells))
        if (values := decoder.readings(cells)) is None:
            names = ", ".join(list(named)[:6])
            raise NotSupported(f"its RVal has {names}, which are not the readings of {model.name}")
        self._found, self._decoder, self.wording, self._in_doubt = found, decoder, decoder.wording, False
        self._history, self._missing = SerialHistory(self._line, decoder), decoder.unreadable
        return model, values

    async def _poll(self) -> None:
        if self.state != "alive" or time.monotonic() - self._checked_s > _CHECK_UP_S:
            await self._identify(await self._line.read("RID", _identity_in))
        else:
            measured_h = self._reading.values.get("Time")
            self._take(values := await self._read_values())
            if self.state != "alive":
                self._due.set()
                return
            if not self.model.measured or values.get("Time") == measured_h:
                return
        with contextlib.suppress(CommandFailed):
            if await self._history.has_moved():
                self.report_history_moved()

    async def _read_values(self) -> dict[str, Value]:
        def values_in(reply: Reply) -> dict[str, Value] | None:
            return self._decoder.readings(cells_of(reply) or [])

        try:
            values = await self._line.ask_once("RVal", values_in)
        except NoAnswer:
            self._in_doubt = True
            values = await self._line.read("RVal", values_in, attempts=2)
            if await self._line.read("RID", _identity_in) != self._found:  # the silence may have been a swap
                self._check_identity_now()
                raise NoAnswer("another sensor has taken its place") from None
        self._in_doubt = False
        return values

    def _take(self, values: dict[str, Value]) -> None:
        time_h, before_h = values.get("Time"), self._reading.values.get("Time")
        if isinstance(time_h, float) and isinstance(before_h, float) and not 0 <= time_h - before_h <= 1:
            self._check_identity_now()  # such a jump suggests another sensor
        elif not self._has_restarted:
            self.report_values(values)

    def _check_identity_now(self) -> None:
        self._checked_s = float("-inf")
        self._due.set()

    def _on_unasked(self, reply: Reply) -> None:
        if self._state != "alive":
            return
        if _parsing.is_banner(reply):
            _log.warning("%s has restarted", self.name)
            self._has_restarted = True  # or another has been plugged in
            self.report_restart()
            self._check_identity_now()
        elif (cells := cells_of(reply)) and (values := self._decoder.readings(cells)):
            measured = self.model.measured and values.get("Time") != self._reading.values.get("Time")
            self._take(values)
            if measured:
                self._check_identity_now()  # which also looks at the history
        elif cells is None and reply.has_checksum and not reply.is_intact():
            _log.debug("%s: dropped a frame with a wrong checksum: %r", self.name, reply.content)

    def _on_busy(self, for_s: float) -> None:
        """While commands follow each other, this process runs, and the polls among them will notice a loss."""
        if self.state == "alive":
            self.report_confirmed(for_s + self._interval_s + _LATE_POLL_S)

    def _on_port_gone(self) -> None:
        self.report_lost(f"{self._url} is gone; it will be reopened")
        self._due.set()

    async def get_many(self, names: Iterable[str]) -> dict[str, Value]:
        """Asks for each listing once, however many of its values are wanted."""
        self._check_alive()
        listings: dict[str, dict[str, Value]] = {}
        values: dict[str, Value] = {}
        for name in names:
            setting, command = self.model.setting(name), self._listing_with(name)
            if command is not None:
                listings[command] = listings.get(command) or await self._read_listing(command)
                values[name] = listings[command].get(name)
            else:
                values[name] = await self.get(name) if setting.read_command else None
        return values

    def _listing_with(self, name: str) -> str | None:
        listings = self.model.dialect.listings.items()
        return next((command for command, fields in listings if any(field.name == name for field in fields)), None)

    async def _read_listing(self, command: str) -> dict[str, Value]:
        model, fields = self.model, self.model.dialect.listings[command]
        names = {label.lower(): field.name for field in fields for label in (field.label, field.name)}

        def cells_in(reply: Reply) -> dict[str, Cell] | None:
            cells = cells_of(reply) or []
            named = {names.get(label.lower(), label): cell for label, cell in named_cells(cells).items()}
            is_other_frame = _parsing.reading_cells(model, cells) is not None
            return named if (named.keys() & names.values()) - {"Time"} and not is_other_frame else None

        heard = await self._line.read(command, cells_in)
        standard = value_or_none(model.quantities["Std"], heard["Std"].text) if "Std" in heard else None
        values: dict[str, Value] = {
            name: value_or_none(quantity.for_standard(standard), cell.text)
            for name, cell in heard.items()
            if name in names.values() and isinstance(quantity := model.quantities[name], Setting)
        }
        self.wording.frames[command] = {n: replace(cell, value=values.get(n, cell.text)) for n, cell in heard.items()}
        return values

    async def _get(self, setting: Setting) -> Value:
        if setting.read_command:
            labels, checksummed = _labels(setting), setting.checksummed
            text = await self._line.read(setting.read_command, lambda reply: single_value(reply, labels, checksummed))
            return value_or_none(setting, text)
        if (command := self._listing_with(setting.name)) is None:
            raise NotSupported(f"the RS232 protocol has no command that reads {setting.name}")
        return (await self._read_listing(command)).get(setting.name)

    async def _set(self, setting: Setting, value: int | float | str) -> Value:
        command, labels = write_command(setting, value), _labels(setting)
        try:
            text = await self._line.ask_once(
                command, lambda reply: single_value(reply, labels, setting.checksummed), _WRITE_TIMEOUT_S
            )
        except NoAnswer as error:
            raise CommandFailed(f"{error}; it was not repeated, so read {setting.name} to see if it took") from error
        self._in_doubt = True  # a setting may change the status bits
        confirmed = value_or_none(setting, text)
        # A sensor may echo fewer decimals than it was sent.
        shown = round(value, len(text.partition(".")[2])) if isinstance(value, float) else value
        if confirmed not in (value, shown):
            raise CommandFailed(f"the sensor answered {command} with the value {text!r}")
        return confirmed

    async def _do(self, action: Action) -> None:
        last_word = action.reply.rpartition(".")[2]

        def answer_in(reply: Reply) -> dict[str, Value] | None:
            if last_word:
                return {} if reply.text.rstrip().endswith(last_word) and not reply.has_checksum else None
            return self._decoder.readings(cells_of(reply) or [])

        timeout_s = _CLEAR_TIMEOUT_S if action.destructive else _WRITE_TIMEOUT_S
        if values := await self._line.ask_once(action.command, answer_in, timeout_s):
            self.report_values(values)
        else:
            self._in_doubt = True

    async def _history_size(self) -> HistorySize:
        return await self._history.size()

    async def _records(self, start: int, count: int | None) -> AsyncGenerator[Record, None]:
        history = self._history
        async with aclosing(history.records(start, count)) as records:
            async for record in records:
                if history is not self._history:
                    raise CommandFailed(f"{self.name} was lost or replaced during the read")
                yield record


async def wake(url: str, timeout_s: float) -> TextIdentity:
    """Hold the `#` key until a LubCos that is being switched on starts in RS232 mode and says who it is."""

    async def press_key() -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                await port.write(b"#")
                await asyncio.sleep(_WAKE_KEY_INTERVAL_S)

    port, splitter = await SerialPort.open(url), ReplySplitter()
    pressing = asyncio.create_task(press_key())
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while data := await port.read():
                    if found := next(filter(None, map(_identity_in, splitter.feed(data))), None):
                        return found
        raise CommandFailed(f"{url}: no sensor announced itself; run this again, and only then switch the sensor on")
    finally:
        pressing.cancel()
        await port.close()
