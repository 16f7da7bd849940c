"""The one place that knows every source and face: it makes them from their specs."""

import asyncio
import contextlib
import dataclasses
import os
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

from fieldcan import Link
from oilgate._errors import ConfigError
from oilgate.config._gateway import DEFAULT_INTERVAL_S, GatewayConfig, RouteConfig
from oilgate.config._limits import target_text
from oilgate.config._specs import (
    CanopenSpec,
    J1939Spec,
    LineSpec,
    PtySpec,
    SerialSpec,
    SimulatedSpec,
    TcpSpec,
    parse_face,
    parse_line,
    parse_source,
)
from oilgate.faces._face import Face
from oilgate.history._layout import Layout, load_layout
from oilgate.models._registry import MODELS, model_named
from oilgate.sensor._sensor import Sensor
from oilgate.sensor._source import Source

if TYPE_CHECKING:
    from oilgate.profiles._profile import Profile

LinkFor = Callable[[str | None], Link]
"""The link of a named bus, or of the main one for None."""

_SEARCH_TIMEOUT_S = 10.0
_CAN_SEARCH_TIMEOUT_S = 4.0
_BROADCAST_SEARCH_TIMEOUT_S = 15.0  # from the factory, a sensor in J1939 mode sends every 10 s


def _layout_of(route: RouteConfig) -> Layout | None:
    return None if route.layout is None else load_layout(route.layout)


def profile_of(route: RouteConfig) -> "Profile | None":
    """None for a sensor that identifies itself, or that has code of its own."""
    spec = parse_source(route.source)
    is_described = spec.model is not None and spec.model not in MODELS
    if not (is_described or (isinstance(spec, J1939Spec) and (spec.model or route.j1939))):
        return None
    from oilgate.profiles._loading import load_profile, table_profile

    try:
        if isinstance(spec, J1939Spec) and route.j1939 is not None:
            return table_profile(route.j1939, spec.model, spec.address)
        assert spec.model is not None
        if isinstance(spec, J1939Spec):
            return load_profile(spec.model, "j1939", spec.address, route.folder)
        if isinstance(spec, CanopenSpec):
            return load_profile(spec.model, "canopen", spec.node_id, route.folder)
        return load_profile(spec.model, folder=route.folder)
    except ConfigError as error:
        raise ConfigError(f"{route.sensor_name}: {error}" if route.j1939 else str(error)) from None


def make_sensor(config: GatewayConfig, route: RouteConfig, link_for: LinkFor, *, start_node: bool = True) -> Source:
    sensor = _make_source(config, route, link_for, start_node)
    is_simulated = isinstance(parse_source(route.source), SimulatedSpec)  # its clock may be stopped on purpose
    target = route.target_cleanliness and target_text(route.target_cleanliness)
    sensor.supervise(route.all_limits, None if is_simulated else config.interval, target)
    return sensor


def _make_source(config: GatewayConfig, route: RouteConfig, link_for: LinkFor, start_node: bool) -> Source:
    spec, name = parse_source(route.source), route.sensor_name
    if (profile := profile_of(route)) is not None:
        route.check_limits(profile.model_with(profile.conversions) if profile.is_bare else profile.model)
    if isinstance(spec, J1939Spec):
        from oilgate.sources.j1939._sensor import J1939Sensor

        link, layout = link_for(spec.bus), _layout_of(route)
        return J1939Sensor(link, spec.address, profile=profile, layout=layout, name=name)
    if profile is not None and isinstance(spec, SimulatedSpec):
        from oilgate.sources.simulated._profile import SimulatedProfile

        return SimulatedProfile(name, profile, spec.seed, config.simulation.speed)
    if profile is not None and isinstance(spec, CanopenSpec):
        from oilgate.sources.foreign_canopen._listener import PdoListener
        from oilgate.sources.foreign_canopen._sensor import ForeignNode

        link, start_node = link_for(spec.bus), start_node and route.start_node is True
        if not profile.objects:
            return PdoListener(name, link, spec.node_id, profile, start_node=start_node)
        return ForeignNode(name, link, spec.node_id, profile, interval_s=config.interval, start_node=start_node)
    model = None if spec.model is None else model_named(spec.model)
    if model is not None:
        route.check_limits(model)
    if isinstance(spec, SimulatedSpec):
        from oilgate.sources.simulated._sensor import SimulatedSensor

        simulation = config.simulation
        return SimulatedSensor(name, model_named(spec.model), spec.seed, simulation.speed, simulation.records)
    if isinstance(spec, SerialSpec):
        from oilgate.sources.serial._sensor import SerialSensor

        return SerialSensor(name, spec.url, baud=spec.baud, model=model, interval_s=config.interval)
    from oilgate.sources.canopen._sensor import CanopenSensor

    return CanopenSensor(
        name,
        link_for(spec.bus),
        spec.node_id,
        model=model,
        layout=_layout_of(route),
        interval_s=config.interval,
        start_node=start_node and route.start_node is not False,
        fill_from_history=route.fill_from_history,
    )


def is_read_only(config: GatewayConfig, spec: LineSpec) -> bool:
    """A listener that other computers can reach takes writes only if that was asked for."""
    return config.read_only or (isinstance(spec, TcpSpec) and not spec.address.is_loopback and not config.allow_writes)


def _with_group(config: GatewayConfig, spec: LineSpec) -> LineSpec:
    return dataclasses.replace(spec, group=config.pty_group) if isinstance(spec, PtySpec) else spec


def make_face(config: GatewayConfig, route: RouteConfig, text: str, sensor: Sensor, link_for: LinkFor) -> Face:
    spec, read_only = parse_face(text), config.read_only or route.read_only
    if isinstance(spec, J1939Spec):
        from oilgate.faces.j1939._face import J1939Face

        return J1939Face(
            sensor,
            link_for(spec.bus),
            spec.address,
            read_only=read_only,
            interval_s=route.broadcast_interval,
            dbc=route.broadcast_dbc,
        )
    if isinstance(spec, CanopenSpec):
        from oilgate.faces.canopen._face import CanopenFace

        return CanopenFace(sensor, link_for(spec.bus), spec.node_id, read_only=read_only, layout=_layout_of(route))
    from oilgate.faces.text._face import TextFace

    spec, read_only = _with_group(config, spec), read_only or is_read_only(config, spec)
    return TextFace(sensor, spec, read_only=read_only, missing=config.missing, auto_send=route.auto_send)


def make_shared_faces(config: GatewayConfig, link_for: LinkFor) -> list[tuple[str, Face]]:
    """The faces that belong to no one sensor, each with what it serves."""
    faces: list[tuple[str, Face]] = []
    guarded = [parse_source(route.source) for route in config.route if route.read_only]
    nodes = {source.node_id for source in guarded if isinstance(source, CanopenSpec) and source.bus is None}
    for spec in map(parse_line, config.cia309):
        from oilgate.faces.cia309._face import Cia309Face

        spec, read_only = _with_group(config, spec), is_read_only(config, spec)
        face = Cia309Face(link_for(None), spec, read_only=read_only, read_only_nodes=nodes)
        faces.append(("CiA 309-3", face))
    return faces


@contextlib.asynccontextmanager
async def open_sensor(
    source: str,
    interface: str | None = None,
    channel: str | None = None,
    bitrate: int | None = None,
    *,
    link: Link | None = None,
    layout: str | os.PathLike[str] | None = None,
    interval_s: float = DEFAULT_INTERVAL_S,
    timeout_s: float | None = None,
) -> AsyncIterator[Sensor]:
    """`async with open_sensor("canopen:10", "socketcan", "can0") as sensor`: a sensor that has answered.

    A source on CAN needs `interface` and `channel`, or a `link` that stays open. `layout` is a file that describes
    the history records. Raises `SensorOffline` if the sensor is not found within `timeout_s`. A CANopen node's NMT
    state is left as it is.
    """
    if not interval_s > 0:
        raise ValueError("interval_s must be above 0")
    spec = parse_source(source)
    route = RouteConfig.model_validate({"source": source, "layout": layout and os.fspath(layout)})
    async with contextlib.AsyncExitStack() as stack:
        if isinstance(spec, CanopenSpec | J1939Spec) and link is None:
            if interface is None or channel is None:
                raise ConfigError(f"{source} needs a CAN bus: give its interface and channel")
            link = await asyncio.to_thread(Link, interface, channel, bitrate)
            stack.push_async_callback(asyncio.to_thread, link.close)
        yield await stack.enter_async_context(open_route(route, link, interval_s, timeout_s))


@contextlib.asynccontextmanager
async def open_route(
    route: RouteConfig, link: Link | None, interval_s: float = DEFAULT_INTERVAL_S, timeout_s: float | None = None
) -> AsyncIterator[Sensor]:
    def link_for(_bus: str | None) -> Link:
        assert link is not None
        return link

    if timeout_s is None:
        spec = parse_source(route.source)
        timeout_s = _CAN_SEARCH_TIMEOUT_S if isinstance(spec, CanopenSpec) else _SEARCH_TIMEOUT_S
        timeout_s = _BROADCAST_SEARCH_TIMEOUT_S if isinstance(spec, J1939Spec) and spec.model else timeout_s
    config = GatewayConfig.model_construct(interval=interval_s)
    async with make_sensor(config, route, link_for, start_node=False) as sensor:
        await sensor.wait_found(timeout_s)
        yield sensor
