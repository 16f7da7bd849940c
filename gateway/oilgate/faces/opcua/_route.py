"""One route's object: its readings, and below it `Info`, `Settings` and a method for each action."""
# asyncua's annotations take no plain int, str or datetime, and it does not declare its exports.
# mypy: disable-error-code="arg-type, attr-defined"

import asyncio
import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Iterable

from asyncua import Node, ua

from oilgate._errors import InvalidValue, NotSupported, OilgateError, SensorOffline
from oilgate._support.clock import wait_at_most
from oilgate._support.quiet import QuietLog
from oilgate.faces.opcua._server import GatewayServer, status
from oilgate.faces.opcua._variables import Variable, child_of
from oilgate.models._model import Model
from oilgate.models._quantity import Quantity, Setting
from oilgate.sensor._sensor import Sensor

MIN_GAP_S = 0.05
REFRESH_S = 1.0
SETTINGS_POLL_S = 5.0

_INFO = {
    "State": "never seen, alive or lost",
    "Problem": "Why it is not alive, or its result not valid",
    "Light": "green, yellow or red",
    "Alerts": "Crossed limits, faults and signs of stale readings",
    "Model": "The model's name in oilgate",
    "Vendor": "Its maker",
    "Product": "Its maker's name for it",
    "SerialNumber": "Of the sensor that is there now",
    "Firmware": "Its version",
}
_STALE_ALERTS = ("time_stands_still", "measurement_overdue")
_REFUSALS = {InvalidValue: "BadOutOfRange", NotSupported: "BadNotSupported", SensorOffline: "BadNoCommunication"}

_log = logging.getLogger(__name__)


def _quality_of(error: OilgateError) -> str:
    return next((name for kind, name in _REFUSALS.items() if isinstance(error, kind)), "BadDeviceFailure")


class RouteObject:
    """With the `expected` model, a PLC that starts before the sensor finds its nodes."""

    def __init__(self, server: GatewayServer, sensor: Sensor, read_only: bool, expected: Model | None) -> None:
        self._server, self._sensor, self._read_only = server, sensor, read_only
        self._model = expected
        self._readings: dict[str, Variable] = {}
        self._settings: dict[str, Variable] = {}
        self._actions: set[str] = set()
        self._changed, self._settings_changed = asyncio.Event(), asyncio.Event()
        self._showing = asyncio.Lock()
        self._quiet = QuietLog(_log)

    async def add(self, namespace: int) -> None:
        name, objects = self._sensor.name, self._server.nodes.objects
        self._node = await objects.add_object(ua.StringNodeId(name, namespace), ua.QualifiedName(name, namespace))
        info = await self._node.add_object(*child_of(self._node, "Info", "/"))
        self._settings_node = await self._node.add_object(*child_of(self._node, "Settings", "/"))
        texts = (Quantity(name, description, wire_type="vs") for name, description in _INFO.items())
        self._info = {each.name: await Variable.add(self._server, info, each) for each in texts}
        if self._model is not None:
            await self._take_model(self._model)
        await self._show()

    async def follow(self) -> None:
        with contextlib.ExitStack() as ending:
            ending.callback(self._sensor.subscribe(lambda _: self._changed.set()))
            ending.callback(self._sensor.subscribe_changes(lambda _: self._settings_changed.set()))
            await asyncio.gather(
                self._repeat(self._show, self._changed, REFRESH_S),
                self._repeat(lambda: self._fetch(self._server.is_monitored), self._settings_changed, SETTINGS_POLL_S),
            )

    async def catch_up(self, is_asked: Callable[[ua.NodeId], bool]) -> None:
        await self._fetch(is_asked)
        if self._changed.is_set():
            await self._show()

    async def _fetch(self, is_wanted: Callable[[ua.NodeId], bool]) -> None:
        for variable in [each for each in self._settings.values() if is_wanted(each.node.nodeid)]:
            try:
                await variable.show(await self._sensor.get(variable.quantity.name), time_s=time.time())
            except OilgateError as error:
                await variable.show(None, _quality_of(error))

    async def _repeat(self, step: Callable[[], Awaitable[None]], due: asyncio.Event, period_s: float) -> None:
        while True:
            due.clear()
            try:
                await step()
            except Exception:  # or the last values would stay good for ever
                _log.exception("%s: updating its OPC UA variables failed", self._sensor.name)
                for variable in self._readings.values():
                    await variable.show(None, "BadInternalError")
            await asyncio.sleep(MIN_GAP_S)
            await wait_at_most(due, period_s)

    async def _show(self) -> None:
        async with self._showing:
            sensor = self._sensor
            if sensor.state == "alive" and sensor.model is not self._model:
                await self._take_model(sensor.model)
            if sensor.state != "alive":
                await self._show_absence()
                return
            reading, values = sensor.latest(), sensor.valid_values()
            alerts = "; ".join(alert.description for alert in sensor.alerts)
            info = sensor.state, sensor.invalid or "", sensor.light, alerts, *dataclasses.astuple(sensor.identity)
            is_stale = any(alert.kind in _STALE_ALERTS for alert in sensor.alerts)
            for name, variable in self._readings.items():
                is_voided = values.get(name) is None and reading.values.get(name) is not None
                quality = "BadSensorFailure" if is_voided else "UncertainLastUsableValue" if is_stale else "Good"
                await variable.show(values.get(name), quality, reading.received_at)
            for variable, value in zip(self._info.values(), info, strict=True):
                await variable.show(value)

    async def _show_absence(self) -> None:
        sensor = self._sensor
        quality = "BadWaitingForInitialData" if sensor.state == "never seen" else "BadNoCommunication"
        state, problem, *others = self._info.values()
        for variable in (*self._readings.values(), *self._settings.values(), *others):
            await variable.show(None, quality)
        await state.show(sensor.state)
        await problem.show(sensor.problem)

    async def _take_model(self, model: Model) -> None:
        """Nodes that a replacement lacks stay, as Bad, since clients may be subscribed to them."""
        await self._add_variables(self._readings, self._node, model.readings)
        await self._add_variables(self._settings, self._settings_node, model.settings)
        for setting in model.settings:
            if setting.writable and not self._read_only:
                await (node := self._settings[setting.name].node).set_writable()
                self._server.writers[node.nodeid] = functools.partial(self._write, setting)
        # Erasing is left to the commands, which save first.
        for action in model.actions:
            if not (self._read_only or action.destructive or action.name in self._actions):
                self._actions.add(action.name)
                do = functools.partial(self._do, action.name)
                await self._node.add_method(*child_of(self._node, action.name, "/"), do)
        self._model = model

    async def _add_variables(self, known: dict[str, Variable], parent: Node, quantities: Iterable[Quantity]) -> None:
        for quantity in quantities:
            if (earlier := known.get(quantity.name)) and not earlier.suits(quantity):
                await known.pop(quantity.name).remove()
            if quantity.name not in known:
                known[quantity.name] = await Variable.add(self._server, parent, quantity)

    async def _write(self, setting: Setting, value: object) -> ua.StatusCode:
        if not isinstance(value, int | float | str):
            return status("BadTypeMismatch")
        value = int(value) if isinstance(value, bool) else value
        return await self._command(f"writing {setting.name}", self._sensor.set(setting.name, value))

    async def _do(self, action: str, _parent: object, *arguments: object) -> ua.StatusCode:
        return status("BadTooManyArguments") if arguments else await self._command(action, self._sensor.do(action))

    async def _command(self, what: str, work: Awaitable[object]) -> ua.StatusCode:
        try:
            await work
        except OilgateError as error:
            self._quiet.warning(f"{self._sensor.name}: {what} by OPC UA failed: {error}")
            return status(_quality_of(error))
        return status("Good")
