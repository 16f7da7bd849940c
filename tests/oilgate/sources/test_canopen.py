"""Our master against a scripted sensor."""

import asyncio
import itertools
import struct
import time

import pytest

from oilgate import CommandFailed, InvalidValue, NotSupported, SensorOffline
from oilgate.config._specs import parse_face
from oilgate.faces.text._face import TextFace
from oilgate.history._layout import load_layout
from oilgate.models import MODELS
from tests.rigs.scripted import with_crc
from tests.support import until


@pytest.fixture
def client(stack, terminal):
    async def connect(sensor):
        return await terminal(await stack.enter_async_context(TextFace(sensor, parse_face("tcp://:0"))))

    return connect


async def test_the_main_job(can_sensor, source, client):
    scripted = can_sensor(records=3)
    plc = await client(await source())
    assert await plc.ask("RID") == with_crc("$ARGO-HYTOS;OPCom II;SN:200123;SW:nan")
    assert await plc.ask("RVal") == with_crc(
        "$Time:0.0583[h];ISO4um:18[-];ISO6um:16[-];ISO14um:13[-];ISO21um:11[-];SAE4um:9[-];SAE6um:8[-];SAE14um:8[-];"
        "SAE21um:7[-];NAS:8[-];GOST:12[-];Conc4um:2002.25[p/ml];Conc6um:500.50[p/ml];Conc14um:60.75[p/ml];"
        "Conc21um:12.00[p/ml];FIndex:180[-];MTime:60[s];ERC1:0x0000;ERC2:0x0000;ERC3:0x0000;ERC4:0x0200"
    )
    assert await plc.ask("WMtime120") == with_crc("Mtime:120[s]")
    assert await plc.ask("SStd1") == with_crc("Std:1")
    assert await plc.ask("WAlarm400") == with_crc("Alarm4:00[-]")
    writes = [request.hex() for request in scripted.requests if request[0] & 0xE0 == 0x20 and request[2] == 0x20]
    assert writes == ["2330200178000000", "2b32200101000000", "2f32200401000000"]
    assert await plc.ask("RCon") == with_crc(
        "$Std:1;StartMode:0;Flow:nan;AO1:nan;Amode:0;Mean:nan;Alarm4:00;Alarm6:000;Alarm14:000;Alarm21:000;"
        "AlarmNAS:00;AlarmGOST:00;AlarmT:0[°C];Mtime:120[s];Htime:10[s]"
    )
    assert await plc.ask_all("RMem-1") == [
        with_crc("$0.0583;18;16;13;11;9;8;8;7;8;12;2002.25;500.50;60.75;12.00;180;60;0x0000;0x0000;0x0000;0x0200"),
        b"finished\r\n",
    ]
    assert [await plc.ask(command) for command in ("WFlow100", "CMem")] == [b"?WFlow100\r\n", b"CMem...finished\r\n"]
    assert (scripted.ring, scripted.nmt[0]) == ([], "010a")


async def test_bad_input_never_reaches_the_sensor(can_sensor, source):
    scripted, sensor = can_sensor(), await source()
    before = len(scripted.requests)
    for name, value, error in (("Mtime", 301, InvalidValue), ("Flow", 100, NotSupported), ("Nope", 1, NotSupported)):
        with pytest.raises(error):
            await sensor.set(name, value)
    assert [request for request in scripted.requests[before:] if request[0] != 0x40] == []


async def test_an_unconfirmed_write_fails_and_is_not_repeated(can_sensor, source, monkeypatch):
    monkeypatch.setattr("oilgate.sources.canopen._sensor.CanopenSensor._write.__defaults__", (0.2,))  # its timeout
    scripted, sensor = can_sensor(), await source()
    scripted.loss = 1
    with pytest.raises(CommandFailed, match=r"writing Mtime: node 10, object 0x2030:1 .*: no answer"):
        await sensor.set("Mtime", 90)
    assert scripted.requests.count(bytes.fromhex("23 3020 01 5A000000")) == 1


async def test_a_pdo_updates_the_readings_and_never_mixes_measurements(can_sensor, source):
    scripted, sensor, seen = can_sensor(records=1), await source(), []
    sensor.subscribe(lambda event: seen.append(dict(sensor.latest().values)))
    scripted.send(0x380, bytes.fromhex("50000000 02 03 00 2A"))
    await until(lambda: seen)
    assert [seen[0][name] for name in ("ERC1", "ERC4", "PCBT")] == [0x0200, 0x0300, 42]
    scripted.measure()
    scripted.send(0x180, struct.pack("<L4B", 140, 19, 16, 13, 11))
    await until(lambda: seen[-1]["ISO4um"] == 19)
    assert {(values["Time"], values["ISO4um"], values["Conc4um"]) for values in seen} == {
        (0.0194, 18, 2000.25),
        (0.0389, 19, 3001.25),
    }


async def test_an_older_record_does_not_fill_a_newer_measurement(can_sensor, source):
    scripted, sensor = can_sensor(records=2), await source(interval_s=0.05)
    scripted.objects[0x2000, 2] = struct.pack("<L", 3600)
    await until(lambda: sensor.latest().values["Time"] == 1)
    assert sensor.latest().values["Conc4um"] is None


async def test_a_partly_known_record_is_served_with_gaps(can_sensor, source, client, caplog):
    caplog.set_level("INFO")
    scripted = can_sensor(records=3)
    scripted.ring = [raw[:14] + bytes(range(200, 228)) for raw in scripted.ring]
    sensor = await source()
    assert [sensor.latest().values[name] for name in ("ISO4um", "Conc4um", "MTime")] == [18, None, None]
    assert "do not show its place" in sensor.missing["Conc4um"]
    assert [record.raw async for record in sensor.history(hours=0.02)] == scripted.ring[1:]
    (line, _) = await (await client(sensor)).ask_all("RMem-1")
    assert line.startswith(b"$0.0583;18;16;13;11;9;8;8;7;8;12;nan;nan;nan;nan;nan;nan;nan;nan;nan;nan;CRC:")
    assert caplog.text.count("do not show its place") == 1


async def test_records_of_which_nothing_is_known_stay_bytes(can_sensor, source, client):
    scripted = can_sensor(records=3)
    scripted.ring = [bytes(range(100 + n, 142 + n)) for n in range(3)]
    sensor = await source()
    assert [(record.values, record.raw) async for record in sensor.history()] == [({}, raw) for raw in scripted.ring]
    assert await (await client(sensor)).ask_all("RMem") == [b"?RMem\r\n"]


async def test_old_firmware_is_told_by_its_dictionary(can_sensor, source):
    del can_sensor().objects[0x2006, 1]
    assert (await source()).model.name == "opcom-2013"


async def test_a_strange_node_is_named_and_not_started(can_sensor, source):
    scripted = can_sensor()
    scripted.objects[0x1018, 2] = bytes.fromhex("01020000")
    sensor = await source(wait=False)
    await until(lambda: "no known sensor (vendor 0xE6, product 0x201)" in sensor.problem)
    assert scripted.nmt == []
    assert (await source(model=MODELS["fmsc01s0"])).identity.vendor == "Filtrec"


async def test_a_silent_node_says_so(source):
    with pytest.raises(SensorOffline, match="canopen:10 is not there: node 10 does not answer"):
        await (await source(wait=False)).wait_alive(0.1)


async def test_loss_and_return_without_a_heartbeat(can_sensor, source, caplog):
    scripted, sensor = can_sensor(records=1), await source()
    scripted.silent = True
    await until(lambda: sensor.state == "lost")
    with pytest.raises(SensorOffline):
        await sensor.read()
    scripted.measure()
    scripted.silent = False
    await sensor.wait_alive(30)
    assert (sensor.latest().values["ISO4um"], scripted.nmt[-1], caplog.text.count("is lost")) == (19, "010a", 1)


async def test_a_heartbeat_alone_does_not_keep_old_values_current(can_sensor, source):
    scripted, sensor = can_sensor(records=1), await source(interval_s=0.05)
    scripted.loss = 1
    await until(lambda: scripted.send(0x700, b"\x05") or sensor.state == "lost")


async def test_a_stopped_node_is_lost_and_stays_stopped(can_sensor, source):
    scripted, sensor = can_sensor(), await source()
    await until(lambda: scripted.nmt)
    scripted.send(0x700, b"\x04")
    await until(lambda: sensor.state == "lost")
    assert ("was stopped" in sensor.problem, scripted.nmt) == (True, ["010a"])


async def test_a_reboot_starts_the_node_again(can_sensor, source):
    scripted, sensor, events = can_sensor(), await source(), []
    sensor.subscribe(lambda event: events.append(event.kind))
    scripted.reboot()
    await until(lambda: scripted.nmt == ["010a"] * 2)
    assert events[0] == "rebooted"


async def test_a_swap_for_another_model_on_the_same_node(can_sensor, source, gateway, client, caplog):
    scripted, sensor = can_sensor(records=1), await source()
    plc = await client(sensor)
    scripted.silent = True
    await gateway(("sim:lubcos-level", "canopen:10"))
    await until(lambda: sensor.model.name == "lubcos-level")
    assert b";T:" in await plc.ask("RVal")
    assert "ISO4um" not in sensor.latest().values
    assert "is now another sensor" in caplog.text


async def test_a_new_cob_id_is_written_outside_operational_and_followed(gateway, source, peer):
    (simulated,) = (await gateway(("sim:lubcos-h2o", "canopen:10"))).sensors
    sensor = await source()
    assert await sensor.set("TPDO2ID", 0x2F0) == 0x2F0
    await sensor.read()
    await peer.next("2F0")
    simulated.simulation.water_ppm = 5000
    simulated.advance(1)
    await until(lambda: sensor.latest().values["RH"] == 100)


async def test_stop_gives_the_measurement_it_ended(gateway, source):
    (simulated,) = (await gateway(("sim:opcom", "canopen:10"))).sensors
    sensor = await source()
    await sensor.set("StartMode", 2)
    await sensor.do("start")
    simulated.advance(33)
    await sensor.do("stop")
    assert (await sensor.read()).values["MTime"] == 33


async def test_a_slow_node_delays_no_other(can_sensor, gateway):
    slow, _ = can_sensor(node_id=11), can_sensor(node_id=12)
    first, second = (await gateway(("canopen:11",), ("canopen:12",), interval=60)).sensors
    await asyncio.gather(first.wait_alive(30), second.wait_alive(30))
    slow.silent = True
    stuck = asyncio.ensure_future(first.do("clear_history"))
    assert [await second.get("Mtime") for _ in range(20)] == [60] * 20
    assert not stuck.done()
    stuck.cancel()


async def test_a_users_layout_and_the_columns_that_it_lacks(can_sensor, source, client, tmp_path):
    scripted = can_sensor(records=2)
    scripted.ring = [raw[14:18] + raw[3::-1] + raw[4:5] for raw in scripted.ring]
    (tmp_path / "layout.toml").write_text(
        'size = 9\nfields = [{ name = "Conc4um", offset = 0, type = "f32" },'
        '{ name = "ISO4um", offset = 8, type = "u8" },'
        '{ name = "Time", offset = 4, type = "u32", byte_order = "big", scale = "1/3600" }]'
    )
    sensor = await source(layout=load_layout(tmp_path / "layout.toml"))
    assert (sensor.latest().values["Conc4um"], sensor.latest().values["Conc6um"]) == (3001.25, None)
    line, _ = await (await client(sensor)).ask_all("RMem-1")
    assert line == with_crc("$0.0389;19" + ";nan" * 9 + ";3001.25" + ";nan" * 9)


async def test_repeated_emergencies_do_not_hold_up_the_readings(can_sensor, source, caplog):
    scripted, sensor = can_sensor(records=1), await source(interval_s=0.05)
    answer, codes = scripted._answer, itertools.cycle(("0050", "0042"))
    scripted._answer = lambda request: (
        scripted.send(0x080, bytes.fromhex(f"{next(codes)}010000000000")) or answer(request)
    )
    await until(lambda: "emergency 0x4200" in caplog.text)
    scripted.measure()
    await until(lambda: sensor.latest().values["ISO4um"] == 19)
    assert (await sensor.read()).values["Conc4um"] == 3001.25
    assert caplog.text.count("emergency 0x5000") == 1


async def test_a_sensor_that_keeps_restarting_is_lost(can_sensor, source, monkeypatch):
    monkeypatch.setattr("oilgate.sources.canopen._sensor._UNPOLLED_S", 0.3)
    scripted, sensor = can_sensor(), await source(interval_s=0.05)
    answer = scripted._answer
    scripted._answer = lambda request: scripted.reboot() or answer(request)
    await until(lambda: sensor.state == "lost")


async def test_the_reserved_byte_of_a_lubcos_serial_number(gateway, source):
    (face,) = (await gateway(("sim:lubcos-h2o", "canopen:10"))).faces
    sensor = await source(interval_s=0.05)
    face._node._device.update({(0x1018, 4): 1 << 24 | sensor.identity.serial_number})
    face.sensor.advance(3600)
    await until(lambda: sensor.latest().values["Time"] == face.sensor.latest().values["Time"])


async def test_a_write_that_is_acknowledged_and_not_stored(can_sensor, source):
    scripted, sensor = can_sensor(), await source()
    answer = scripted._answer
    scripted._answer = lambda request: b"\x60" + request[1:4] if request[0] == 0x23 else answer(request)
    with pytest.raises(CommandFailed, match="took Mtime = 120, but holds 60"):
        await sensor.set("Mtime", 120)


def map_tpdo(scripted, number, *entries):
    scripted.objects[0x1A00 + number - 1, 0] = bytes([len(entries)])
    scripted.objects |= {(0x1A00 + number - 1, n): struct.pack("<L", entry) for n, entry in enumerate(entries, 1)}


async def test_the_nodes_own_mapping_counts_and_a_part_of_a_reading_does_not(can_sensor, source):
    scripted = can_sensor(records=1)
    map_tpdo(scripted, 3, 0x20000108, 0x20040008)
    sensor = await source()
    uptime_h = sensor.latest().values["Uptime"]
    await until(lambda: scripted.send(0x380, bytes.fromhex("FF 2A")) or sensor.latest().values["PCBT"] == 42)
    assert sensor.latest().values["Uptime"] == uptime_h


async def test_no_wrong_value_while_another_master_changes_a_mapping(can_sensor, source, peer):
    scripted, seen = can_sensor(records=1), set()
    map_tpdo(scripted, 3, 0x20040008, 0x20030108)
    sensor = await source()
    sensor.subscribe(lambda event: seen.add(sensor.latest().values["PCBT"]))
    await until(lambda: scripted.send(0x380, bytes.fromhex("2A 01")) or seen)
    peer.send("60A#23 021A 01 08010320")
    peer.send("60A#23 021A 02 08000420")
    await until(lambda: scripted.send(0x380, bytes.fromhex("01 2B")) or 43 in seen)
    assert seen == {42, 43}


@pytest.mark.parametrize("code", ["23000A06", "22000008", "00000008"])
@pytest.mark.parametrize("entry", ["181002", "181004", "062001", "012001"])
async def test_a_passing_abort_changes_neither_identity_nor_reading(can_sensor, source, entry, code):
    scripted, refusals = can_sensor(records=1), [bytes.fromhex(f"80{entry}{code}")] * 2
    answer = scripted._answer
    scripted._answer = lambda request: refusals.pop() if refusals and request[1:4].hex() == entry else answer(request)
    sensor = await source()
    assert (sensor.model.name, sensor.identity.serial_number, refusals) == ("opcom", 200123, [])
    assert (sensor.latest().values["ISO4um"], sensor.latest().values["NAS"]) == (18, "8")


async def test_a_node_that_answers_gets_time_for_its_first_reading(can_sensor, source):
    scripted = can_sensor(records=1)
    answer = scripted._answer
    scripted._answer = lambda request: time.sleep(0.01) or answer(request)
    sensor = await source(wait=False)
    await until(lambda: len(scripted.requests) > 3)
    await sensor.wait_found(0.01)
    assert sensor.latest().values["ISO4um"] == 18
