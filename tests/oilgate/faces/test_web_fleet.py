import dataclasses
import io
import re
import time

import aiohttp
import openpyxl
import pytest
from typer.testing import CliRunner

from oilgate._support.address import Address
from oilgate.cli._main import build_app
from oilgate.faces.web._face import WebFace
from oilgate.faces.web._overview import Parts
from oilgate.models._quantity import Quantity
from oilgate.profiles._diagnostics import DM1
from oilgate.reports import _workbook, oil_report
from oilgate.sensor._alerts import Alert
from oilgate.store._entries import described_alert
from oilgate.store.derived._gaps import add_gap
from tests.rigs.points import DAY_S, HOUR_S, codes, entry, status, words, write
from tests.rigs.puppet import OPCOM_VALUES, PUMP, Puppet, limited, store_face, stored
from tests.support import until

pytestmark = pytest.mark.usefixtures("short_pauses")


def web_face(*sensors, store=None):
    return WebFace(Parts(sensors, store=store, machine="m"), Address("127.0.0.1", 0))


async def get(face, path, expected=200):
    async with aiohttp.request("GET", face.location + path) as response:
        assert response.status == expected, await response.text()
        return await (response.json() if "json" in response.content_type else response.read())


def picked(point, *keys):
    return tuple(point[key] for key in keys)


async def test_the_worst_come_first_and_only_a_valid_recent_result_is_green(path):
    now, machines = time.time(), {
        "fine": ("green", 3500, "18/16/13"),
        "parked": ("green", 3700, "18/16/13"),
        "wrong clock": ("green", -DAY_S, "18/16/13"),
        "parked dirty": ("red", 9 * DAY_S, "22/20/17"),
        "dirty": ("red", 0, "20/18/15"),
        "very dirty": ("red", 0, "22/20/17"),
        "warm": ("yellow", 0, "18/16/13"),
    }  # fmt: skip
    entries = [
        each
        for machine, (light, age_s, result) in machines.items()
        for each in (status(machine, now - age_s, light), entry(machine, now - age_s, codes(result)))
    ]
    entries += [status("no flow", now - 9), entry("no flow", now - 9, codes("17/15/12"))]
    async with web_face(store=write(path, [*entries, entry("no flow", now, codes("0/0/0"))])) as face:
        fleet = await get(face, "/api/fleet")
        assert [picked(each, "machine", "light", "cleanliness", "on_target", "label") for each in fleet["points"]] == [
            ("very dirty", "red", "22/20/17", False, "Alarm"),
            ("dirty", "red", "20/18/15", False, "Alarm"),
            ("warm", "yellow", "18/16/13", True, "Warning"),
            ("parked dirty", None, "22/20/17", None, "Offline"),
            ("no flow", None, "17/15/12", None, "No result"),
            ("parked", None, "18/16/13", None, "Offline"),
            ("wrong clock", None, "18/16/13", None, "Offline"),
            ("fine", "green", "18/16/13", True, "OK"),
        ]
        assert fleet["points"][3]["measurement_age_s"] == pytest.approx(9 * DAY_S, abs=90)
        found = await get(face, "/api/fleet?search=DIRTY+return&light=red&offset=1&limit=5")
        assert ([each["machine"] for each in found["points"]], found["total"]) == (["dirty"], 2)
        assert found["counts"] == {"red": 2, "yellow": 0, "none": 1, "green": 0}
        for request in ("fleet?light=blue", "fleet?limit=-1", "course?machine=fine&name=Return&reading=T&since=x"):
            await get(face, f"/api/{request}", 400)
        await get(face, "/api/point?machine=fine&name=Tank", 404)


@pytest.mark.parametrize(
    ("last_days", "trend"), [("18/16/13", "steady"), ("18/16/15", "worse"), ("16/16/13", "better")]
)
async def test_the_direction_of_the_trend(path, last_days, trend):
    results, now = ["18/16/13"] * 240 + [last_days] * 48, time.time()
    entries = (entry("m", now - (len(results) - n) * HOUR_S, codes(result)) for n, result in enumerate(results))
    async with web_face(store=write(path, entries)) as face:
        assert (await get(face, "/api/fleet"))["points"][0]["trend"] == trend


@pytest.mark.parametrize(
    ("age_h", "mode", "light"), [(0.9, 0x0800, "green"), (1.1, 0x0800, None), (9, 0x0200, "green")]
)
async def test_a_measurement_that_waits_for_a_button_gets_old(age_h, mode, light):
    async with web_face(Puppet().appear(values=OPCOM_VALUES | {"Uptime": 78.8916 + age_h, "ERC4": mode})) as face:
        assert (await get(face, "/api/fleet"))["points"][0]["light"] == light
        assert (await get(face, "/api/sensors"))["sensors"][0]["light"] == light
        assert (b"oilgate_light" in await get(face, "/metrics")) == bool(light)


async def test_a_result_without_a_date_in_button_mode_is_green_only_while_it_is_known_to_be_new():
    async def lights():
        answers = (await get(face, "/api/fleet"))["points"], (await get(face, "/api/sensors"))["sensors"]
        return [each["light"] for (each,) in answers], b"oilgate_light" in await get(face, "/metrics")

    sensor = Puppet().appear(values=OPCOM_VALUES | {"Uptime": None, "ERC4": 0x0800})
    async with web_face(sensor) as face:
        assert await lights() == ([None, None], False)
        sensor.change(Time=79.0)
        assert await lights() == (["green", "green"], True)
        first = sensor.latest()
        sensor.change(FIndex=1)
        object.__setattr__(first, "_monotonic_s", time.monotonic() - 3700)
        assert await lights() == ([None, None], False)


async def test_a_sensor_that_hangs_is_not_on_target(path):
    alert = described_alert(Alert("time_stands_still", "time_stands_still", "Its operating time stands still"))
    now = time.time()
    store = write(path, [status("m", now, "yellow", alerts=[alert]), entry("m", now, codes("17/15/12"))])
    async with web_face(store=store) as face:
        (point,) = (await get(face, "/api/fleet"))["points"]
        assert b"17" in await get(face, "/export.csv?hours=24")  # ignored without a point, as it always was
    assert picked(point, "light", "on_target", "is_recent") == ("yellow", None, False)
    report = oil_report(path, target="20/18/15")
    assert ('"verdict yellow"' in report, "time stands still" in report) == (True, True)


async def test_zeros_without_flow_and_a_loss_keep_the_last_valid_value():
    sensor = limited("16/14/11")
    sensor.target = "16/14/11"
    async with web_face(sensor.appear()) as face:
        sensor.change(**codes("0/0/0", Time=78.9))
        (point,) = (await get(face, "/api/fleet"))["points"]
        assert picked(point, "light", "cleanliness", "on_target", "is_recent") == ("red", "18/16/13", None, False)
        assert point["reasons"][1:] == ["Oil was dirtier than its target"]
        (described,), metrics = (await get(face, "/api/sensors"))["sensors"], await get(face, "/metrics")
        assert (described["cleanliness"], described["invalid"]) == (None, point["reasons"][0])
        assert b'oilgate_reading{name="pump",reading="ISO4um"' not in metrics
        assert b'oilgate_result_valid{name="pump",sensor="opcom-200123"} 0' in metrics
        sensor.vanish()
        (point,) = (await get(face, "/api/fleet"))["points"]
        assert picked(point, "light", "last_light", "cleanliness", "label") == (None, "red", "18/16/13", "Offline")
        assert point["since"] == point["last_seen"] is not None


async def test_the_headline_and_the_first_plot_show_the_trouble(path):
    readings = (Quantity("T", "Torque", "Nm", 1), Quantity("OilT", "", "°C", 1), *DM1.readings)
    model = dataclasses.replace(PUMP, readings=readings, status_bits=DM1.status_bits)
    sensor = limited(T={"alarm_above": 500}, OilT={"warning_above": 60, "hysteresis": 2})
    sensor.appear(model, None, {"T": 69.6, "OilT": 61.0, "DM1Status": 16, "DM1Count": 1, "DM1SPN": 100, "DM1FMI": 1})
    async with store_face(path, sensor) as keeper, web_face(sensor, store=keeper.store) as face:
        sensor.change(OilT=58.5)
        point = await get(face, f"/api/point?machine={keeper.store.machine}&name=pump")
    trouble, *others = [picked(each, "label", "text") for each in point["headline"]]
    assert (trouble[1][:13], others[:2]) == ("SPN 100 FMI 1", [("Oil temperature", "58.5 °C"), ("Torque", "69.6 Nm")])
    assert "Oil temperature was above its warning limit of 60 °C, and is not far enough back yet" in point["reasons"]
    assert point["series"][0]["names"] == ["OilT"]


async def test_a_sensor_that_is_off_at_the_start_has_its_plot_and_downloads(path):
    async with store_face(path, Puppet().appear()):
        await until(lambda: stored(path, "reading"))
    async with store_face(path) as keeper, web_face(Puppet(), store=keeper.store) as face:
        place = f"machine={keeper.store.machine}&name=pump&hours=1"
        point = await get(face, f"/api/point?{place}")
        assert picked(point, "label", "cleanliness", "serial_number") == ("Offline", "18/16/13", 200123)
        assert point["series"][0]["label"] == "Cleanliness (ISO 4406)"
        assert (await get(face, f"/api/course?{place}&reading=ISO4um"))["series"]["ISO4um"][0][1:3] == [18, 18]
        assert b"opcom-200123" in await get(face, f"/export.csv?{place}")
        assert b"the oil was 18/16/13" in await get(face, f"/report.html?{place}")
    async with store_face(path) as keeper, web_face(Puppet("other"), store=keeper.store) as face:
        assert [each["light"] for each in (await get(face, "/api/fleet"))["points"]] == [None, None]


async def test_a_year_keeps_its_peak_and_marks_swaps_gaps_and_bounds(path):
    start = time.time() - 364 * DAY_S
    entries = [
        entry(
            "m",
            start + n * 6 * HOUR_S,
            codes(f"{24 if n == 7 else 18}/16/13"),
            serial_number=1 + n // 900,
            is_bound=n < 99,
        )
        for n in range(4 * 364)
    ]
    async with web_face(store=(store := write(path, entries))) as face:
        await store.run(
            lambda db: (add_gap(db.connection, "m", start + DAY_S, start + 3 * DAY_S, 120), db.write([], {}))
        )
        await get(face, "/api/fleet")
        course = await get(face, "/api/course?machine=m&name=Return&reading=ISO4um&hours=8760&zone=..&offset=60")
        await until(lambda: time.monotonic() > face._stored_until_s)
        assert (await get(face, "/api/fleet"))["points"][0]["missing_entries"] == 120
    steps = course["series"]["ISO4um"]
    assert (steps[-1][0] - steps[0][0] > 360 * DAY_S, max(step[2] for step in steps)) == (True, 24)
    assert re.findall('<span class="flag (.*?)"', course["html"]) == ["gap", "swap"]
    assert all(text in words(course["html"]) for text in ("120 entries never", "no. 2 in", "date uncertain"))


async def test_a_clock_that_is_behind_hides_nothing(path):
    now = time.time()
    entries = [entry("m", now + ahead_s, codes(f"{code}/16/13")) for ahead_s, code in ((400, 21), (500, 22), (0, 18))]
    async with web_face(store=write(path, entries)) as face:
        course = await get(face, "/api/course?machine=m&name=Return&reading=ISO4um&hours=1")
    assert sorted(step[2] for step in course["series"]["ISO4um"]) == [18, 21, 22]


async def test_the_workbook_keeps_texts_and_has_units(path, monkeypatch):
    monkeypatch.setattr(_workbook, "SHEET_ROWS", 2)
    values = codes("18/16/13", NAS="00", SAE21um="000", SAE4um="8", Conc4um=1618.25)
    entries = [entry("007", 1_800_000_000 + n, values, name="=1+1") for n in range(3)]
    async with web_face(store=write(path, entries)) as face:
        book = openpyxl.load_workbook(io.BytesIO(await get(face, "/export.xlsx?machine=007&offset=60")))
    assert [sheet.max_row for sheet in book] == [3, 2]
    row = {title.value: cell for title, cell in zip(book.active[1], book.active[2], strict=True)}
    texts = {"Machine": "007", "Name": "=1+1", "NAS": "00", "SAE21um": "000", "SAE4um": "8", "ERC4": "0x0200"}
    assert {name: row[name].value for name in texts if row[name].data_type == "s"} == texts
    assert (row["Conc4um [p/ml]"].value, str(row["Measured [UTC+01:00]"].value)) == (1618.25, "2027-01-15 09:00:00")


async def test_a_later_releases_severities_and_bounds_leave_the_page_working(path):
    alert = {"name": "foam", "kind": "foam", "severity": "critical", "description": "The oil foams", "reading": None}
    limits = {"ISO4um": {"alarm_above": 19, "pre_alarm_above": 17}}
    entries = status("m", now := time.time(), "red", alerts=[alert], limits=limits), entry("m", now, codes("18/9/8"))
    async with web_face(store=write(path, entries)) as face:
        assert picked((await get(face, "/api/fleet"))["points"][0], "light", "reasons") == ("red", ["The oil foams"])
        assert "alarm above 19" in (await get(face, "/api/course?machine=m&name=Return&reading=ISO4um"))["html"]
        assert "The oil foams" in words((await get(face, "/report.html")).decode())


@pytest.fixture(scope="module")
def postgres():
    from tests.rigs.postgres import Postgres

    with Postgres("fsync=off") as server:
        yield server


@pytest.mark.parametrize("most_single_rows", [2, 20_000])
async def test_a_sensors_trend_is_the_same_on_postgresql(path, postgres, monkeypatch, most_single_rows):
    monkeypatch.setattr("oilgate.store._trend._MOST_SINGLE_ROWS", most_single_rows)
    start, entries = time.time() // 1 - 50 * DAY_S, []
    for day in range(50):
        values = codes("0/0/0" if day == 7 else f"{9 + day % 9}/9/8", NAS="00", Remark="a\0b \\u0000") | {"µ": day}
        entries.append(entry("m", start + day * DAY_S, values))
        entries.append(dataclasses.replace(entry("m", start + day * DAY_S, values, "record"), hours=24.0 * day))
    answers = []
    for url in (None, postgres.new_database()):
        async with web_face(store=write(path, entries, url)) as face:
            asked = "/api/trend?sensor=opcom-1&reading=ISO4um&reading=NAS&reading=µ&reading=T&hours=9999&from="
            answers.append([(await get(face, asked + kind))["series"] for kind in ("records", "readings")])
    assert answers[0] == answers[1]
    for series in answers[1]:
        assert [y for _, y in series["ISO4um"]] == [9 + day % 9 for day in range(50) if day != 7]
        assert ({y for _, y in series["NAS"]}, series["µ"][-1][1], series["T"]) == ({-1}, 49, [])


async def test_the_page_and_a_report_on_postgresql(path, postgres):
    start = time.time() - 9 * DAY_S
    results = [entry("m", start + n * DAY_S, codes(f"{9 + n}/9/8"), serial_number=1 + n // 5) for n in range(10)]
    store = write(path, [status("m", start), *results], url := postgres.new_database())
    async with web_face(store=store) as face:
        assert picked((await get(face, "/api/fleet"))["points"][0], "cleanliness", "on_target") == ("18/9/8", True)
        course = await get(face, "/api/course?machine=m&name=Return&reading=ISO4um&hours=8760")
        assert [step[2] for step in course["series"]["ISO4um"]] == list(range(9, 19))
        for report in (oil_report(url), (await get(face, "/report.html")).decode()):
            assert all(text in words(report) for text in ("18/9/8: within its target", "no. 2 in", "10 of 10"))


def test_the_fleets_demo(monkeypatch):
    monkeypatch.setattr("oilgate.runtime._demo_fleet._STEP_H", 120)
    result = CliRunner().invoke(build_app(), ["demo", "--fleet", "--seconds", "0"])
    assert (result.exit_code, "http://127.0.0.1:" in result.stdout) == (0, True), result.stderr
