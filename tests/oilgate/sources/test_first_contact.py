"""Firmwares that are not the one we guessed, on a bus."""

import json

import can
import pytest

from oilgate import CommandFailed
from oilgate.models._model import HISTORY_POINTER, HISTORY_RECORD
from tests.rigs.firmwares import Firmware, Node, Pointer
from tests.rigs.first_contact import core, met, watch, whole_history
from tests.support import until

POINTERS = [
    Pointer(base=1, unused="repeat"),
    Pointer(base=1, newest_first=True, unused="erased"),
    Pointer(newest_first=True, unused="repeat"),
    Pointer(step=-1, unused="zeros"),
    Pointer(base=1, read_only=True),
]


@pytest.mark.parametrize("fill", ["partly", "in_place", "shifting"])
@pytest.mark.parametrize("pointer", POINTERS, ids=str)
async def test_any_pointer_gives_each_record_once(pointer, fill):
    firmware = Firmware(3, pointer=pointer, fill=fill, count=24, style="struct")
    async with met(firmware) as (node, sensor):
        for _ in range(2):
            score, is_whole = await whole_history(firmware, sensor)
            assert (score.wrong, is_whole, "Conc4um" in score.found) == ([], True, True)
            await watch(node, sensor, 2)
        found = sensor.keeper.pointer
        assert found.read_only or (found.base, found.newest_first, found.step) == (
            pointer.base,
            pointer.newest_first,
            pointer.step,
        )


@pytest.mark.parametrize("pointer", POINTERS[:3], ids=str)
async def test_a_memory_that_fills_from_nothing(pointer):
    firmware = Firmware(5, pointer=pointer, fill="empty", style="struct")
    async with met(firmware) as (node, sensor):
        for _ in range(7):
            await watch(node, sensor, 1)
            score, is_whole = await whole_history(firmware, sensor)
            assert (score.wrong, is_whole) == ([], True)
        assert sensor.latest().values["Conc4um"] == pytest.approx(firmware.records[-1].values["Conc4um"], abs=0.01)


async def test_an_erased_record_beyond_the_newest_is_not_served():
    firmware = Firmware(3, pointer=Pointer(), fill="partly", count=21, style="struct")
    stale, upload = firmware.records.pop(0).raw, firmware.upload
    firmware.upload = lambda: upload() or stale
    async with met(firmware) as (_, sensor):
        assert (await whole_history(firmware, sensor))[1]


async def test_one_passing_abort_does_not_make_a_position_unused():
    firmware = Firmware(3, pointer=Pointer(), fill="partly", count=21, style="struct")
    stale, upload, aborts = firmware.records.pop(0).raw, firmware.upload, [None]
    firmware.upload = lambda: aborts.pop() if aborts and firmware.position == 0 else upload() or stale
    async with met(firmware) as (_, sensor):
        assert (await whole_history(firmware, sensor))[1]


async def test_a_fixed_pointer_that_has_passed_some_records_is_an_error():
    firmware = Firmware(3, pointer=Pointer(read_only=True), fill="partly", count=12)
    rest = [record.raw for record in firmware.records[4:]]
    firmware.upload = lambda: rest.pop(0) if rest else None
    async with met(firmware) as (_, sensor):
        assert len(rest) == 8, "nothing is taken before it is asked for"
        with pytest.raises(CommandFailed, match="8 of 12 records; restart"):
            await whole_history(firmware, sensor)


async def test_a_late_segment_does_not_pass_for_another_records():
    firmware = Firmware(3, pointer=Pointer(), fill="partly", count=20, style="struct")
    async with met(firmware) as (node, sensor):
        await sensor.learn_layout()
        segments = []

        def mangle(request, reply):
            if request[0] >> 5 != 3:
                return [reply]
            segments.append(reply)
            # The first segment of one record is held back, and takes the place of a later record's.
            firsts = [n for n, each in enumerate(segments) if n == 0 or segments[n - 1][0] & 1]
            return [] if len(segments) == 1 else [segments[0]] if firsts[4:5] == [len(segments) - 1] else [reply]

        node.mangle = mangle
        assert (await whole_history(firmware, sensor))[1]


@pytest.mark.parametrize("fill", ["partly", "in_place", "shifting"])
async def test_a_new_measurement_costs_few_round_trips(fill):
    firmware = next(
        each
        for seed in range(99)
        if len((each := Firmware(seed, pointer=Pointer(), fill=fill, count=40)).records[0].raw) == 42
    )
    async with met(firmware, interval_s=3600) as (node, sensor):
        await watch(node, sensor, 1)
        await until(lambda: node.operational)
        node.sdo.requests.clear()
        true = node.measure().values
        await until(lambda: sensor.latest().values["Time"] == round(true["Time"], 4))
        assert sensor.latest().values["Conc4um"] == pytest.approx(true["Conc4um"], abs=0.06)
        assert len(node.sdo.requests) <= 14


async def test_a_slow_measurement_leaves_the_last_whole_one(monkeypatch):
    monkeypatch.setattr("oilgate.sources.canopen._sensor._MEASUREMENT_WAIT_S", 0.01)
    firmware = Firmware(3, pointer=Pointer(), fill="partly", count=12, style="struct")
    async with met(firmware) as (node, sensor):
        await until(lambda: node.operational)
        before, node.reply_delay_s = (await sensor.read()).values, 0.15
        node.sdo.requests.clear()
        node.measure()
        await until(lambda: node.sdo.requests)
        during = (await sensor.read()).values
        assert [during[name] for name in sensor.model.measured] == [before[name] for name in sensor.model.measured]
        node.reply_delay_s = 0
        await until(lambda: sensor.latest().values["Time"] != before["Time"])


@pytest.mark.parametrize("offset", [0, 2])
async def test_the_iso_codes_settle_the_old_firmwares_sae_offset(offset):
    firmware = Firmware(4, "opcom-2013", live_sae_offset=offset, count=6)
    async with met(firmware, fill_from_history=False) as (_, sensor):
        names = [f"SAE{um}um" for um in (4, 6, 14, 21)]
        assert [sensor.latest().values[name] for name in names] == [firmware.live[name] for name in names]


async def test_a_lubcos_time_that_counts_from_the_start_is_not_served():
    firmware = Firmware(
        1, "lubcos-h2o", time_since_boot=True, pointer=Pointer(), fill="partly", count=30, style="floats"
    )
    async with met(firmware) as (node, sensor):
        await watch(node, sensor, 8)
        assert (sensor.latest().values["Time"], "0x2005:4" in sensor.missing["Time"]) == (None, True)
        score, is_whole = await whole_history(firmware, sensor)
        assert (score.wrong, is_whole, {"Time", "T"} <= score.found) == ([], True, True)


async def test_readings_are_not_served_beyond_their_time(monkeypatch):
    async with met(Firmware(3, count=3), fill_from_history=False) as (_, sensor):
        monkeypatch.setattr("oilgate.sensor._source._now_s", lambda: 1e12)
        assert sensor.state == "lost"


@pytest.mark.parametrize("oil", ["ordinary", "random"])
@pytest.mark.parametrize(
    ("fill", "pointer"), [("partly", POINTERS[1]), ("in_place", POINTERS[0]), ("shifting", Pointer())]
)
def test_clear_saves_what_arrives_meanwhile(oilgate, channel, tmp_path, oil, fill, pointer):
    firmware = Firmware(3, oil=oil, pointer=pointer, fill=fill, count=16, style="struct")
    erased, output = [], tmp_path / "h.jsonl"

    def before_request(request):
        if request[1:4] == b"\0\x21\4":
            erased.extend(record.raw.hex() for record in firmware.records)
        elif output.exists() and firmware.measurements == began:
            firmware.measure()

    began = firmware.measurements
    with Node(firmware, channel) as node:
        node.before_request = before_request
        assert oilgate("history canopen:10 --clear --yes -o", output).code == 0
        saved = [json.loads(line)["raw"] for line in output.read_text().splitlines()]
        assert (set(erased) - set(saved), len(saved), firmware.records) == (set(), 17, [])
        again = oilgate("history canopen:10 --clear --yes -o", output)
        assert (again.code, "only copy" in again.stderr, len(output.read_text().splitlines())) == (2, True, 17)


@pytest.mark.parametrize("words", ["set canopen:10 Mtime=90", "settings save canopen:10 s.toml"])
def test_settings_leave_the_memory_and_its_pointer_to_a_gateway(oilgate, channel, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    with Node(Firmware(3, fill="partly", count=6, pointer=Pointer()), channel) as node:
        asked = set()
        node.before_request = lambda request: asked.add((int.from_bytes(request[1:3], "little"), request[3]))
        assert oilgate(words).code == 0
    assert asked and not asked & {HISTORY_POINTER, HISTORY_RECORD}


def test_clear_without_a_file_prints_first(oilgate, channel):
    with Node(firmware := Firmware(3, fill="partly", count=6, pointer=Pointer()), channel):
        assert len(oilgate("history canopen:10 --clear --yes").stdout.splitlines()) == 7
        assert firmware.records == []


def test_learn_writes_a_layout_and_what_it_rests_on(oilgate, channel, tmp_path):
    with Node(firmware := Firmware(3, fill="partly", count=40, pointer=Pointer()), channel):
        assert (
            "Conc4um: it gives the code ISO4um on" in oilgate("history learn canopen:10 -o", tmp_path / "l.toml").stdout
        )
        read = oilgate("history canopen:10 --layout", tmp_path / "l.toml", "-o", tmp_path / "h.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "h.jsonl").read_text().splitlines()]
    score = firmware.score([{name: value for name, value in row.items() if name != "raw"} for row in rows])
    assert (read.code, score.wrong, core(score.missed)) == (0, [], set())


async def test_another_master_that_moves_the_pointer_makes_no_record_skip():
    firmware, sdo = Firmware(3, pointer=Pointer(), fill="partly", count=12, style="struct"), []
    async with met(firmware) as (node, sensor):
        await sensor.learn_layout()

        def mangle(request, reply):
            if request[0] >> 5 == 3 and reply[0] & 1:  # a record's last segment
                sdo.append(request)
                if len(sdo) == 5:
                    plc.send(can.Message(arbitration_id=0x60A, data=b"\x23\0\x21\3\x09\0\0\0", is_extended_id=False))
            return [reply]

        with can.Bus(node.channel, "virtual") as plc:
            node.mangle = mangle
            assert (await whole_history(firmware, sensor))[1] and len(sdo) > 12
