"""The source on an ECU of our own."""

import asyncio
import contextlib

import pytest

from fieldcan.j1939 import list_ecus
from oilgate._errors import CommandFailed, InvalidValue, NotSupported, SensorOffline
from oilgate.faces.j1939._face import J1939Face
from oilgate.history._layout import load_layout
from oilgate.models import MODELS
from oilgate.sensor._sensor import Record
from oilgate.sources.j1939._sensor import J1939Sensor
from oilgate.sources.simulated._sensor import SimulatedSensor
from tests.rigs.adapters import lose_frames, unplug
from tests.rigs.j1939_routes import records, simulated, through_j1939
from tests.rigs.j1939_wire import Wire
from tests.support import ROOT, until


@pytest.mark.parametrize("model", MODELS)
async def test_every_model_comes_through_whole(open_link, model):
    async with through_j1939(open_link, simulated(model)) as rig:
        sensor, source = rig.sensor, rig.source
        assert (source.model, source.identity) == (sensor.model, sensor.identity)
        assert repr(dict(source.latest().values)) == repr(dict(sensor.latest().values))
        assert rig.face._ecu._description.endswith(b'"rest":{}}')  # the PGNs alone carry it all

        names = [setting.name for setting in sensor.model.settings]
        assert await source.get_many(names) == await sensor.get_many(names)
        name, value = ("Mtime", 123) if sensor.model.measured else ("LimT", 77.5)
        assert await source.set(name, value) == await sensor.get(name) == value

        assert await source.history_size() == await sensor.history_size()
        assert await source.history_columns() == await sensor.history_columns()
        for which in ({}, {"last": 3}, {"start": 5, "count": 4}, {"start": 999}, {"hours": 0.7}):
            assert await records(source, **which) == await records(sensor, **which)
        assert all(record.raw for record in await records(source, last=2))

        sensor.advance(4000)
        await until(lambda: source._ecu._status.newer_readings)
        assert (await source.read()).values == sensor.latest().values
        await source.do("clear_history")
        assert await records(source) == []


async def test_start_stop_and_class_limits(open_link):
    async with through_j1939(open_link, simulated()) as rig:
        await rig.source.set("StartMode", 2)
        await rig.source.do("start")
        rig.sensor.advance(47)
        await rig.source.do("stop")
        assert (await rig.source.read()).values["MTime"] == 47
        await rig.source.set("Std", 1)
        assert await rig.source.set("Alarm4", "00") == await rig.source.get("Alarm4") == "00"
        with pytest.raises(InvalidValue):
            await rig.source.set("CJInt", 61)
        assert await rig.source.set("CJInt", 0) == await rig.sensor.get("CJInt") == 0
        rig.sensor.report_values({**rig.sensor.latest().values, "ISO4um": 27})
        await until(lambda: rig.source.latest().values["ISO4um"] == 27)


async def test_what_the_map_cannot_hold_arrives_all_the_same(open_link):
    odd = {"T": 45.123, "C": -5, "P": None, "ERC": (1 << 64) - 1, "NewField": 1.5, "Text": "abc"}
    async with through_j1939(open_link, simulated("lubcos-h2o")) as rig:
        assert await rig.source.set("CJInt", 0) == await rig.source.get("CJInt") == 0
        rig.sensor.report_values({**rig.sensor.latest().values, **odd})
        await until(lambda: rig.source.latest().values == rig.sensor.latest().values)


async def test_a_face_with_another_dbc(open_link):
    wire = Wire(open_link())
    async with through_j1939(open_link, simulated(), dbc=ROOT / "dbc" / "icm.dbc") as rig:
        assert rig.source.latest().values == rig.sensor.latest().values
        await wire.expect(f"18FFB580#{rig.sensor.latest().values['ISO4um']:02X}")
        assert not wire.starting("18FF4180")


class Slow(SimulatedSensor):
    """Like a sensor on a serial line: slower than the source's timeout, and with records as text."""

    writes = 0

    async def _get(self, setting):
        if setting.name == "Flow":
            raise NotSupported("Flow cannot be read here")
        return await super()._get(setting)

    async def _set(self, setting, value):
        self.writes += 1
        await asyncio.sleep(2.5)
        return await super()._set(setting, value)

    async def _do(self, action):
        raise CommandFailed("the line is dead")

    async def _records(self, start, count):
        yield Record({"Time": 1.5, "SAE4um": "00", "NAS": None})
        await asyncio.sleep(2.5)
        yield Record({}, b"\xff\xff")
        raise CommandFailed("the dump broke off")


async def test_a_slow_sensor(open_link):
    async with through_j1939(open_link, simulated(kind=Slow)) as rig:
        writing = asyncio.create_task(rig.source.set("Mtime", 99))
        assert await rig.source.get_many(["Flow", "Htime"]) == {"Flow": None, "Htime": await rig.sensor.get("Htime")}
        with pytest.raises(CommandFailed, match="the line is dead"):
            await rig.source.do("start")
        received = []
        with pytest.raises(CommandFailed, match="the dump broke off"):
            async for record in rig.source.history():
                received.append(record)
        assert received == [Record({"Time": 1.5, "SAE4um": "00", "NAS": None}), Record({}, b"\xff\xff")]
        assert (await writing, rig.sensor.writes) == (99, 1)


class RawOnly(SimulatedSensor):
    async def _records(self, start, count):
        async for record in super()._records(start, count):
            yield Record({}, record.raw)


@pytest.mark.parametrize("fits", [True, False])
async def test_a_layout_decodes_raw_records_if_it_fits(open_link, caplog, fits):
    layout = load_layout(ROOT / "gateway/oilgate/history/layouts" / ("opcom.toml" if fits else "opcom-2013.toml"))
    async with through_j1939(open_link, simulated(kind=RawOnly), layout) as rig, simulated() as twin:
        assert await records(rig.source) == await records(twin if fits else rig.sensor)
        assert ("is not used for" in caplog.text) != fits
        if fits:
            assert await records(rig.source, hours=0.1) == await records(twin, hours=0.1)


async def test_read_only_and_abandoned_histories(open_link):
    async with through_j1939(open_link, simulated(), read_only=True) as rig:
        with pytest.raises(CommandFailed, match="read-only"):
            await rig.source.set("Mtime", 99)
        for _ in range(6):
            async with contextlib.aclosing(rig.source.history()) as history:
                assert (await anext(history)).raw


async def test_a_lost_frame_never_mixes_two_measurements(open_link):
    async with through_j1939(open_link, simulated(), interval_s=0) as rig:
        published = []
        rig.source.subscribe(lambda event: published.append(dict(event.sensor.latest().values)))
        for victim in (0x18FF4180, 0x18FF4680, 0x18FF4080):
            victims = [victim]
            lose_frames(rig.face._link, lambda frame, victims=victims: victims == [frame.can_id] and victims.pop())
            rig.sensor.report_values(
                {**rig.sensor.latest().values, "ISO4um": victim >> 8 & 15 | 16, "Time": victim / 1e4}
            )
            await until(lambda: published)
            assert published == [rig.sensor.latest().values]
            assert not victims
            published.clear()


async def test_lost_packets_neither_skip_nor_double_a_record_and_a_write_is_not_repeated(open_link, monkeypatch):
    async with through_j1939(open_link, simulated(records=60)) as rig:
        numbers = iter(range(1, 10**6))
        lose_frames(rig.face._link, lambda frame: frame.can_id >> 16 == 0x1CEB and next(numbers) in (30, 41, 300, 700))
        assert await records(rig.source) == await records(rig.sensor)

        monkeypatch.setattr("oilgate.sources.j1939._own.COMMAND_TIMEOUT_S", 0.1)
        wire = Wire(open_link())
        lose_frames(rig.face._link, lambda frame: frame.can_id >> 16 == 0x19EF)
        with pytest.raises(CommandFailed, match="may or may not"):
            await rig.source.set("Std", 1)
        assert len([text for text in wire.starting("19EF80") if "#03" in text]) == 1


async def test_loss_return_reboot_and_a_swapped_model(open_link):
    async with through_j1939(open_link, simulated()) as rig:
        events = []
        rig.source.subscribe(lambda event: event.kind != "reading" and events.append(event.kind))
        rig.sensor.unplug()
        await until(lambda: events == ["lost"])
        with pytest.raises(SensorOffline, match="no contact with its sensor"):
            rig.source.latest()
        rig.sensor.plug_in()
        await until(lambda: events == ["lost", "alive"])
        rig.sensor.report_restart()
        await until(lambda: events[-1] == "rebooted")
        async with simulated("lubcos-h2o") as other:
            rig.sensor.report_alive(other.model, other.identity, other.latest().values)
            await until(lambda: rig.source.model is other.model)
            assert rig.source.latest().values == other.latest().values


async def test_silence_and_a_lost_link(open_link, monkeypatch):
    async with through_j1939(open_link, simulated()) as rig:
        silent = True
        lose_frames(rig.face._link, lambda _: silent)
        with monkeypatch.context() as patch:
            patch.setattr("oilgate.sources.j1939._own.SILENCE_S", 0.2)
            await until(lambda: "nothing has come" in (rig.source.problem or ""))
        silent = False
        await rig.source.wait_alive(30)
        unplug(rig.source._link)
        await until(lambda: rig.source.state == "lost")
        await rig.source.wait_alive(30)
        assert await rig.source.get("Mtime") == 60


async def test_it_follows_the_name_and_leaves_the_newcomer_alone(open_link):
    wire = Wire(open_link())
    async with through_j1939(open_link, simulated(), interval_s=0) as rig:
        wire.send("18EEFF80#0100000000000000", "18FF4180#0101010101010101")
        await until(lambda: rig.face.location == "j1939:129")
        wire.seen.clear()
        rig.sensor.report_values({**rig.sensor.latest().values, "ISO4um": 27})
        await until(lambda: rig.source.state == "alive" and rig.source.latest().values == rig.sensor.latest().values)
        assert await rig.source.get("Mtime") == 60
        assert not wire.starting("19EF80")


async def test_sources_on_one_link_share_an_address_even_with_faces_there(open_link):
    link = open_link()
    async with contextlib.AsyncExitStack() as stack:
        sensors = [await stack.enter_async_context(simulated(seed=seed)) for seed in range(6)]
        faces = [J1939Face(sensor, link, 10 + n) for n, sensor in enumerate(sensors)]
        sources = [J1939Sensor(link, 10 + n) for n in range(6)]
        await asyncio.gather(*map(stack.enter_async_context, faces + sources))
        for source, sensor in zip(sources, sensors, strict=True):
            await source.wait_alive(30)
            assert source.identity == sensor.identity
        assert len(await list_ecus(open_link())) == 7
        assert await asyncio.gather(*map(records, sources)) == await asyncio.gather(*map(records, sensors))


async def test_closing_fails_a_waiting_command(open_link):
    async with through_j1939(open_link, simulated(kind=Slow)) as rig:
        writing = asyncio.create_task(rig.source.set("Mtime", 99))
        await until(lambda: rig.sensor.writes)
        await rig.source.close()
        with pytest.raises(SensorOffline):
            await writing
