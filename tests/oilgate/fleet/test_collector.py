"""The collector against a real mosquitto, on SQLite and on a real PostgreSQL."""

import asyncio
import contextlib
import csv
import json
import time
from datetime import UTC, datetime

import aiohttp
import pytest
from paho.mqtt.publish import multiple

from oilgate import ConfigError, Record, StoreError, add_note, open_store
from oilgate.config._services import MqttConfig
from oilgate.faces.mqtt._face import MqttFace
from oilgate.fleet import _collector, _intake
from oilgate.fleet._collector import Collector
from oilgate.models._model import Model
from oilgate.models._quantity import Quantity
from oilgate.reports import oil_report
from oilgate.store._reader import open_in_use
from tests.rigs.broker import Mosquitto
from tests.rigs.puppet import OPCOM_VALUES, Puppet, limited, store_face
from tests.support import free_port, run_oilgate, running_oilgate, until

pytestmark = pytest.mark.usefixtures("short_pauses")

UNDIGESTED = "SELECT count(*) FROM entries, marks WHERE marks.name = 'digested' AND number > value"
NOW = time.time() // 1 - 86_400


@pytest.fixture(scope="module")
def postgres():
    from tests.rigs.postgres import Postgres

    with Postgres("fsync=off") as server:  # a process's crash loses nothing that it has handed to the system
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    return tmp_path / "fleet.db" if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()


@pytest.fixture
async def broker(tmp_path, monkeypatch):
    for name in ("RETRY_S", "_COUNT_GAPS_S"):
        monkeypatch.setattr(_collector, name, 0.02)
    broker = Mosquitto(tmp_path)
    broker.url = f"mqtt://127.0.0.1:{broker.port}"
    await broker.start()
    yield broker
    broker.stop()


@contextlib.asynccontextmanager
async def collecting(broker, store, web=None, **bounds):
    async with Collector(broker.url, store, web, **bounds) as collector:
        await until(lambda: collector.problem is None)
        yield collector


def released(count, kind="reading", machine="crane-7", at=NOW, hours=100.0, **more):
    """A message as release 0.1.0 sends it."""
    payload = {
        "format": 1,
        "gateway": machine,
        "id": f"9f2c41d07ab35e68-{count}",
        "sensor": "opcom-200123",
        "name": "Pump",
        "received": datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "hours": hours,
    }
    values = {"Time": hours, "Uptime": hours, "ISO4um": 18, "NAS": "00", "ERC4": "0x0200"}
    return f"oilgate/{machine}/opcom-200123/{kind}", json.dumps(
        payload | ({} if kind == "event" else {"values": values}) | more
    )


async def publish(broker, *messages):
    await asyncio.to_thread(multiple, [(*message, 1, False) for message in messages], "127.0.0.1", broker.port)


def ask(store, question):
    with contextlib.suppress(StoreError, ConfigError), open_in_use(store) as reader:
        return question(reader)


def hours_in(store):
    query = "SELECT hours FROM entries WHERE kind = 'reading' ORDER BY 1"
    return ask(store, lambda reader: [hours for (hours,) in reader.connection.execute(query)]) or []


def gateway(broker, sensor, store=None, **settings):
    return MqttFace([sensor], MqttConfig(url=broker.url, gateway="crane-7", **settings), store)


async def test_a_released_gateways_messages_are_stored_once_dated_and_exported(broker, store):
    later = released(3, at=NOW + 7200, hours=102.0)
    async with collecting(broker, store) as collector:
        await publish(
            broker,
            released(1, "event", event="alive", light="green", active=[]),
            released(2, gateway="another"),
            later,
            later,
            released(4, "record", at=NOW + 7300, hours=50.0, raw=None),
            released(5, "record", at=NOW + 7300, hours=101.0, raw="0a0b"),
        )
        await until(lambda: collector.sent == 5 and ask(store, lambda r: r.points()[0].measured_at == NOW + 7200))
        await until(
            lambda: ask(store, lambda r: len(r.trend("crane-7", "Pump", ["NAS"], until=NOW + 7201)["NAS"]) == 4)
        )
        await asyncio.to_thread(add_note, store, "filter changed", at=NOW + 60)
    with open_store(store) as reader:
        (point,) = reader.points()
        assert (point.machine, point.light, point.values["ERC4"], point.sensor) == (
            "crane-7",
            "green",
            512,
            "opcom-200123",
        )
        assert [(entry.date - NOW, entry.is_bound) for entry in reader.measurements("crane-7", "Pump")] == [
            (-50 * 3600, True),
            (0, False),
            (3600, False),
            (7200, False),
        ]
        assert [entry.data["event"] for entry in reader.events("crane-7", "Pump")] == ["alive", "note"]
    since = datetime.fromtimestamp(NOW + 1, UTC).isoformat()
    rows = csv.DictReader(run_oilgate("export", store, "--machine", "crane-7", "--since", since).stdout.splitlines())
    assert [(row["Machine"], row["Time"], row["NAS"], row["ERC4"], row["raw"]) for row in rows] == [
        ("crane-7", "101.0000", "00", "0x0200", "0a0b"),
        ("crane-7", "102.0000", "00", "0x0200", ""),
    ]


async def test_a_backlog_with_repeats_is_stored_once(broker, store):
    messages = [released(count, hours=float(count)) for count in range(180)]
    async with collecting(broker, store):
        pass
    for backlog, new in ((messages[:120], 120), (messages[60:] + messages[-5:], 60)):
        await publish(broker, *backlog)
        async with collecting(broker, store) as collector:
            await until(lambda: collector.sent == new)  # noqa: B023
    assert hours_in(store) == list(range(180))


async def test_bad_messages_are_counted_and_hold_nothing_up(broker, store):
    topic, good = released(1)
    bad = [
        *(
            (topic, payload)
            for payload in (b"", b"\xff\xfe", "[]", "[" * 100_000, good[:-5], good.replace("18", "NaN"))
        ),
        (topic, good + " " * (256_001 - len(good))),
        (topic, good + " " * 5_000_000),
        ("oilgate/crane 7/opcom-1/reading", good),
        ("oilgate/crane-7/opcom-1/other", good),
        ("oilgate/crane-7/status", '{"online": "yes"}'),
        released(2, name="a\0b"),
        released(3, name="\ud800"),
        released(4, received="9999-01-01T00:00:00Z"),
        released(5, values={"T": [1]}),
        released(6, "record", raw="xyz"),
        released(7, "event", event="status", light="blue"),
        released(8, "event", event="status", active=[1]),
    ]
    odd = [released(9, hours=-9e14), released(10, "record", hours=1), released(11, values={"RH": 1e308, "Time": "x"})]
    async with collecting(broker, store) as collector:
        await publish(broker, *bad, *odd, (topic, good + " " * (256_000 - len(good))), released(12, hours=7.0))
        await until(lambda: ask(store, lambda reader: [p for p in reader.points() if p.values.get("Time") == 7]))
        assert (collector.sent, collector.skipped, collector.problem) == (5, len(bad), None)


async def test_a_date_to_come_does_not_keep_a_point_recent(broker, tmp_path):
    async with collecting(broker, store := tmp_path / "fleet.db") as collector:
        now = time.time() // 1
        await publish(broker, released(1, at=now + 200), released(1, machine="press", at=now + 400))
        await until(lambda: collector.sent == 2 and ask(store, lambda reader: reader.points()[1].measured_at))
    slightly, far = ask(store, lambda reader: reader.points())
    assert (slightly.measured_at, slightly.is_bound, far.is_bound) == (now + 200, False, True)
    assert far.last_seen == far.measured_at <= time.time()


async def test_the_status_tells_a_late_collector_the_light_the_target_and_who_is_offline(broker, store):
    sensor = limited("17/15/12").appear()
    sensor.target = "17/15/12"
    async with contextlib.AsyncExitStack() as running:
        face = await running.enter_async_context(gateway(broker, sensor))
        await until(lambda: face.sent == 2)
        async with collecting(broker, store, "127.0.0.1:0") as collector:
            sensor.change(Time=80.0)
            (point,) = await until(lambda: ask(store, lambda reader: [p for p in reader.points() if p.values]))
            assert (point.state, point.light, point.target) == ("alive", sensor.light, "17/15/12")
            assert ask(store, lambda reader: reader.sensors()[point.sensor].firmware) == "2.00.15"
            async with aiohttp.request("GET", f"{collector.page}/healthz") as response:
                assert response.status == 200
            await running.aclose()
            await until(lambda: ask(store, lambda r: r.points()[0].problem) == "its gateway is offline: stopped")


async def test_the_page_shows_a_profiles_readings_as_its_gateway_does(broker, tmp_path):
    async def shown():
        async with aiohttp.request("GET", f"{collector.page}/api/point?machine=crane-7&name=pump") as response:
            point = await response.json() if response.ok else {"readings": [], "series": []}
        return [(each["label"], each["text"]) for each in point["readings"]], [
            each["label"] for each in point["series"]
        ]

    readings = *(Quantity(f"ISO{um}um", f"Code at {um} µm") for um in (4, 6, 14)), Quantity("p1", "Inlet", "bar")
    early, whole = (Model("meter", "Acme", "M", some, ()) for some in (readings[:3], readings))
    sensor = Puppet().appear(early, values=(codes := {"ISO4um": 18, "ISO6um": 16, "ISO14um": 13}))
    store = tmp_path / "fleet.db"
    async with collecting(broker, store, "127.0.0.1:0") as collector, gateway(broker, sensor, interval=0) as face:
        await until(lambda: face.sent == 2)
        sensor.appear(whole, values=codes | {"p1": 7})
        sensor.change(p1=8)
        async with asyncio.timeout(20):
            while ("Inlet", "8 bar") not in (now := await shown())[0]:
                await asyncio.sleep(0.02)
    assert (now[0][0], now[1][0]) == (("Code at 4 µm", "18"), "Cleanliness (ISO 4406)")
    assert "dirtier than its target of 17/15/12" in oil_report(store, target="17/15/12")


async def test_what_a_broker_confirms_and_drops_shows_as_a_gap(broker, store, path):
    broker.stop()
    await broker.start("message_size_limit 1000", "max_queued_messages 1000")
    sensor = Puppet(capacity=200).appear()
    sensor.memory = [Record({"Time": n / 10}, n.to_bytes(600)) for n in range(120)]
    async with (
        collecting(broker, store) as collector,
        store_face(path, sensor) as keeper,
        gateway(broker, sensor, keeper.store, version="3.1.1", max_rate=10_000),
    ):
        await until(lambda: collector.missing > 100)
        sensor.change(Time=80.0)
        await until(lambda: collector.missing == 120 and collector.sent == 3)
        assert "120 entries that gateways sent have not arrived" in collector.problem
    with open_store(store) as reader:
        assert reader.notices == ["there are gaps: 120 entries of crane-7 never arrived"]


async def test_a_gap_closes_for_what_comes_late(broker, store):
    def numbered(*numbers):
        return [released(number, hours=float(number), stream="a", number=number) for number in numbers]

    async with collecting(broker, store) as collector:
        await publish(broker, *numbered(5, 9, 7, 9, 3), ("oilgate/crane-7/sent", '{"stream":"a","first":2,"last":10}'))
        await until(lambda: collector.missing == len([2, 4, 6, 8, 10]))
        await publish(broker, *numbered(2, 4, 6, 8, 10))
        await until(lambda: collector.missing == 0 and collector.sent == 9)
        assert collector.problem is None
        await publish(broker, *numbered(1))
        await until(lambda: collector.sent == 10)
        await until(lambda: ask(store, lambda r: r.connection.execute(UNDIGESTED).fetchone()[0] == 0))
    assert ask(store, lambda reader: reader.points()[0].values["Time"]) == 10


async def test_the_size_is_bounded(broker, store):
    async with collecting(broker, store, max_mb=2) as collector:
        padded = {"Time": 1.0, "Text": "x" * 10_000}
        await publish(
            broker, *(released(n, ("reading", "record")[n % 2], hours=float(n), values=padded) for n in range(400))
        )
        await until(lambda: collector.sent == 400 and 0 < len(hours_in(store)) <= 100)
    assert len(hours_in(store)) > 40
    assert hours_in(store) == list(range(400 - 2 * len(hours_in(store)), 400, 2))


async def test_the_points_are_bounded(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(_intake, "MOST_POINTS", 2)
    async with collecting(broker, tmp_path / "fleet.db") as collector:
        for count, machine in enumerate("abca", 1):
            await publish(broker, released(count, machine=machine))
            await until(lambda count=count: collector.sent + collector.skipped == count)
    assert (collector.sent, collector.skipped) == (3, 1)


async def test_nothing_is_lost_or_doubled_whatever_is_killed(broker, store, path, request):
    sensor, sent = Puppet().appear(), [OPCOM_VALUES["Time"]]

    async def measure():
        while len(sent) < 900:  # which a gateway can send again
            sent.append(100.0 + len(sent))
            sensor.change(Time=sent[-1])
            await asyncio.sleep(0.02)

    async def progress():
        count = len(sent)
        await until(lambda: len(hours_in(store)) > count + 5 or measuring.done(), 60)

    async with collecting(broker, store):
        broker.stop()  # and so it saves the session, as it does once a minute
    await broker.start()
    async with store_face(path, sensor) as keeper, gateway(broker, sensor, keeper.store):
        measuring = asyncio.create_task(measure())
        with running_oilgate("collect", "--mqtt", broker.url, "--store", store) as process:
            await progress()
            process.kill()
        async with Collector(broker.url, store) as collector:
            await progress()
            broker.kill()
            await broker.start()
            await progress()
            if isinstance(store, str):
                await asyncio.to_thread(request.getfixturevalue("postgres").crash)
                await until(lambda: collector.problem or measuring.done())
                await asyncio.to_thread(request.getfixturevalue("postgres").start)
                await progress()
            measuring.cancel()
            await until(lambda: len(hours_in(store)) >= len(sent) and not collector.missing)
    assert hours_in(store) == sent


async def test_collectors_share_the_load_and_take_over_from_one_that_is_gone(broker, postgres, monkeypatch):
    monkeypatch.setattr(_collector, "EMPTY_SEAT_S", 0.3)
    monkeypatch.setattr(_collector, "DRAINED_AFTER_S", 0.3)
    store, messages = (
        postgres.new_database(),
        [released(n, hours=float(n), stream="a", number=n) for n in range(1, 301)],
    )
    async with collecting(broker, store) as first:
        async with collecting(broker, store) as second:
            await publish(broker, *messages[:100])
            await until(lambda: first.sent + second.sent == 100)
        assert min(first.sent, second.sent) > 30
        await publish(broker, *messages[100:200])
        seats = "SELECT 1 FROM marks WHERE name = 'seat_1'"
        await until(lambda: ask(store, lambda reader: not reader.connection.execute(seats).fetchone()))
        await publish(broker, *messages[200:])
        await until(lambda: first.sent + second.sent == 300 and not first.missing)
    assert hours_in(store) == list(range(1, 301))


async def test_a_gateway_and_a_collector_refuse_each_others_store(broker, path, tmp_path):
    async with store_face(path, Puppet().appear()), collecting(broker, fleet := tmp_path / "fleet.db"):
        pass
    with pytest.raises(ConfigError, match="is a gateway's store"):
        await Collector(broker.url, path).__aenter__()
    with pytest.raises(ConfigError, match="is a collector's store"):
        await store_face(fleet).start()


def test_no_error_shows_the_databases_password(tmp_path):
    url = f"postgresql://oil:secret@127.0.0.1:{free_port()}/fleet"
    for arguments, words in [
        (("export", url), "Connection refused"),
        (("export", f"{url}?nonsense"), "write it as postgresql://"),
        (("backup", url, "-o", tmp_path / "copy.db"), "pg_dump"),
    ]:
        said = run_oilgate(*arguments).stderr
        assert (words in said, "secret" in said, said.count("\n")) == (True, False, 1)


@pytest.mark.parametrize(("has_left", "name"), [(True, ""), (False, "Pump")], ids=["moved", "namesake"])
async def test_a_sensors_records_from_another_machine_are_not_this_ones(broker, tmp_path, has_left, name):
    async with collecting(broker, store := tmp_path / "fleet.db") as collector:
        await publish(broker, released(1), ("oilgate/crane-7/status", json.dumps({"online": not has_left})))
        await until(lambda: ask(store, lambda reader: [point for point in reader.points() if point.values]))
        later = {"machine": "press", "at": NOW + 7200}
        await publish(broker, released(2, hours=100.5, **later), released(3, "record", **later))
        await until(
            lambda: collector.sent == 3 and ask(store, lambda r: r.connection.execute(UNDIGESTED).fetchone() == (0,))
        )
    rows = csv.DictReader(run_oilgate("export", store).stdout.splitlines())
    assert sorted((row["Machine"], row["Kind"], row["Name"]) for row in rows) == [
        ("crane-7", "reading", "Pump"),
        ("press", "reading", "Pump"),
        ("press", "record", name),
    ]


async def test_mqtt_3_1_1_and_messages_of_every_size(broker, tmp_path):
    topic, _ = released(0)
    async with Collector({"url": broker.url, "version": "3.1.1"}, tmp_path / "fleet.db") as collector:
        await until(lambda: collector.problem is None)
        sizes = [*range(16_330, 16_350), 300, 200_000, 400]
        await publish(broker, *((topic, released(size)[1].ljust(size)) for size in sizes), (topic, "{}"))
        await until(lambda: (collector.sent, collector.skipped) == (len(sizes), 1))
