import contextlib
import csv
import io
import json
import sqlite3
from datetime import UTC, datetime

import openpyxl
import pyarrow.parquet
import pytest

from oilgate.models._model import Model, plain_model
from oilgate.models._quantity import Quantity
from oilgate.store import _database, _selection
from oilgate.store._database import Database
from oilgate.store._entries import Entry, info_of
from oilgate.store._export import Export
from oilgate.store._schema import StoreError, reading
from oilgate.store._selection import Selection
from tests.rigs.puppet import LUBCOS_VALUES, Puppet, query, store_face
from tests.support import call_oilgate, until

pytestmark = pytest.mark.usefixtures("short_pauses")

OPCOM = info_of(Puppet().appear())
LUBCOS = info_of(Puppet().appear("lubcos-h2o", 7, LUBCOS_VALUES))


def write(path, *entries):
    with contextlib.closing(Database(path, machine="crane-7")) as database:
        database.write(entries, {})


def entry(kind, hours, info=OPCOM, name="pump", at=1_800_000_000.25, raw=None, **values):
    return Entry(info, name, kind, {"Time": hours, **values}, hours, raw, at)


def rows_of(path, what="measurements", sensors=(), decimal_comma=False):
    with reading(path) as connection:
        text = "".join(Export(Selection(connection, what, sensors)).csv_chunks(decimal_comma=decimal_comma))
    return list(csv.DictReader(io.StringIO(text.lstrip("\ufeff")), delimiter=";" if decimal_comma else ","))


@pytest.fixture
def filled(path):
    write(
        path,
        entry("reading", 2.5, ISO4um=18, SAE4um="00", Conc4um=None, PCBT=41, ERC4=0x0300),
        entry("record", 1.25, at=1_800_000_060, raw=b"\x01", ISO4um=17, SAE4um="0", Conc4um=900.5, ERC4=0x0200),
        entry("record", 2.5, at=1_800_000_060, raw=b"\x02", ISO4um=18, SAE4um="00", Conc4um=1618.25, ERC4=0x0200),
        entry("reading", 12.5, LUBCOS, "tank", T=-4.5, ERC=0x8080_0000_0010_0001),
    )
    return path


def test_csv_has_a_row_per_measurement(filled, tmp_path):
    result = call_oilgate("export", filled, "-o", output := tmp_path / "oil.csv", "--sensor", "200123")
    assert (result.returncode, result.stderr) == (0, f"2 rows written to {output}\n")
    assert output.read_text().splitlines() == [
        "Sensor,Name,Kind,Received,Time,ISO4um,ISO6um,ISO14um,ISO21um,SAE4um,SAE6um,SAE14um,SAE21um,NAS,GOST,"
        "Conc4um,Conc6um,Conc14um,Conc21um,FIndex,MTime,ERC1,ERC2,ERC3,ERC4,Uptime,PCBT,raw,"
        "Machine,Measured,MeasuredIs,Invalid",
        "opcom-200123,pump,record,2027-01-15T08:01:00.000Z,1.2500,17,,,,0,,,,,,900.50,,,,,,,,,0x0200,,,01,"
        "crane-7,2027-01-15T06:45:00.250Z,latest,",
        "opcom-200123,pump,record,2027-01-15T08:00:00.250Z,2.5000,18,,,,00,,,,,,1618.25,,,,,,,,,0x0200,,41,02,"
        "crane-7,2027-01-15T08:00:00.250Z,latest,",
    ]


def test_decimal_commas(filled):
    assert call_oilgate("export", filled, "--decimal-comma").stdout.startswith("\ufeffSensor;Name;Kind;Received;Time;")
    rows = rows_of(filled, decimal_comma=True)
    assert [(row["Time"], row["SAE4um"], row["T"]) for row in rows] == [
        ("1,2500", "0", ""),
        ("2,5000", "'00", ""),
        ("12,500", "", "-4,5"),
    ]


def test_jsonl(filled, tmp_path):
    call_oilgate("export", filled, "-o", output := tmp_path / "oil.jsonl", "--what", "readings", "--sensor", "tank")
    assert json.loads(output.read_text()) == {
        "Sensor": "lubcos-h2o-7",
        "Name": "tank",
        "Kind": "reading",
        "Received": "2027-01-15T08:00:00.250Z",
        "Time": 12.5,
        "T": -4.5,
        "ERC": 0x8080_0000_0010_0001,
        "raw": None,
        "Machine": "crane-7",
        "Measured": "2027-01-15T08:00:00.250Z",
        "MeasuredIs": "exact",
        "Invalid": None,
    }


def test_parquet(filled, tmp_path):
    call_oilgate("export", filled, "-o", output := tmp_path / "oil.parquet")
    table = pyarrow.parquet.read_table(output)
    assert table.select(["Time", "ISO4um", "SAE4um", "ERC", "raw"]).to_pydict() == {
        "Time": [1.25, 2.5, 12.5],
        "ISO4um": [17, 18, None],
        "SAE4um": ["0", "00", None],
        "ERC": [None, None, 0x8080_0000_0010_0001],
        "raw": [b"\x01", b"\x02", None],
    }
    assert table["Received"][0].as_py() == datetime(2027, 1, 15, 8, 1, tzinfo=UTC)
    assert table.schema.field("Time").metadata == {b"unit": b"h"}


def test_a_workbook(filled, tmp_path):
    call_oilgate("export", filled, "-o", output := tmp_path / "oil.xlsx")
    titles, *rows = openpyxl.load_workbook(output).active.values
    assert [row[titles.index("SAE4um")] for row in rows] == ["0", "00", None]


def test_columns_hold_whatever_sensors_send(path, tmp_path):
    other = info_of(Puppet().appear(plain_model("j1939", "A/B", "C", (Quantity("ISO4um", "", "", 2),)), None, {}))
    write(path, entry("reading", 1.0, ISO4um=18, New=1, Name="x"), entry("reading", 2.0, New="text"))
    write(path, entry("reading", None, other, ISO4um=0.000005))
    with reading(path) as connection:
        Export(Selection(connection, "readings")).write_parquet(output := tmp_path / "oil.parquet")
    assert pyarrow.parquet.read_table(output, columns=["Sensor", "ISO4um", "New", "Name_"]).to_pydict() == {
        "Sensor": ["opcom-200123", "opcom-200123", "A%2FB-C@pump"],
        "ISO4um": [18, None, 0.000005],
        "New": ["1", "text", None],
        "Name_": ["x", None, None],
    }
    assert rows_of(path)[2]["ISO4um"] == "0.000005"


def test_rows_stay_in_order_across_a_reset_of_the_hours(path):
    arrivals = [("reading", 100.2), ("record", 99.0), ("record", 100.0), ("reading", 100.4), ("reading", 0.1)]
    arrivals += [("reading", 0.5), ("record", 0.3), ("reading", 0.7)]
    write(path, *(entry(kind, hours, LUBCOS) for kind, hours in arrivals))
    assert [float(row["Time"]) for row in rows_of(path)] == [99, 100, 100.2, 100.4, 0.1, 0.3, 0.5, 0.7]


def test_text_is_no_formula(path):
    write(path, entry("reading", 1.0, name="=1+1", **{"@x": "-2+3\r=4"}))
    (row,) = rows_of(path)
    assert (row["Name"], row["'@x"]) == ("'=1+1", "'-2+3 =4")


async def test_events_of_a_running_gateway(path):
    sensor = Puppet().appear()
    async with store_face(path, sensor):
        sensor.vanish()
    async with store_face(path):
        assert [list(row.values())[4:11] for row in rows_of(path, "events")] == [
            ["78.9000", "green", "mode_timed", "mode_timed", "", "ERC1=0x0000 ERC2=0x0000 ERC3=0x0000 ERC4=0x0200", ""],
            ["", "", "", "", "", "", "it was unplugged"],
        ]


def test_errors_are_one_line_and_leave_the_output_alone(filled, tmp_path):
    (output := tmp_path / "oil.csv").write_text("earlier")
    (cut := tmp_path / "cut.db").write_bytes(filled.read_bytes()[:6000])
    for arguments, code, message in [
        ((tmp_path / "none.db", "-o", output), 1, "there is no such file"),
        ((cut, "-o", output), 1, "cannot read it"),
        ((filled, "-o", output, "--sensor", "5"), 1, "no sensor '5'; it has opcom-200123, lubcos-h2o-7"),
        ((filled, "-o", filled), 2, "also an input"),
        ((filled, "-o", tmp_path / "oil.txt"), 2, "must end in .csv, .jsonl or .parquet"),
    ]:
        result = call_oilgate("export", *arguments)
        assert (result.returncode, result.stderr.count("\n"), message in result.stderr) == (code, 1, True)
    assert output.read_text() == "earlier"
    assert not (tmp_path / "none.db").exists()


def as_first_released(path):
    """Just after its migration has begun."""
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript("""
            UPDATE entries SET point = NULL, measured_at = NULL, doubts = NULL;
            DELETE FROM stays; DELETE FROM fields; DELETE FROM marks WHERE name = 'digested';
        """)


def steps_before_the_first_rows(path, wanted=()):
    """SQLite's own count of its work, which is the same on any machine."""
    steps = []
    with reading(path) as connection:
        connection.set_progress_handler(lambda: steps.append(1), 1000)
        chunks = Export(Selection(connection, "measurements", wanted, in_haste=True)).csv_chunks()
        assert next(chunks).startswith("Sensor,")
        assert next(chunks).count("\n") == 200
    return len(steps)


def test_a_download_starts_with_the_same_work_on_a_store_of_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr(_selection, "_HASTY_ROWS", 100)
    small, large = tmp_path / "small.db", tmp_path / "large.db"
    for path, count in ((small, 600), (large, 3000)):
        write(path, *(entry(kind, float(n), ISO4um=1) for n in range(count) for kind in ("reading", "record")))
    assert steps_before_the_first_rows(large, ["pump"]) < 1.2 * steps_before_the_first_rows(small, ["pump"])
    as_first_released(large)
    as_first_released(small)
    for wanted in ([], ["pump"]):
        assert steps_before_the_first_rows(large, wanted) < 1.2 * steps_before_the_first_rows(small, wanted)


@pytest.mark.parametrize(("odd_ones", "is_seen"), [(range(140, 180), True), ([155], False)])
@pytest.mark.parametrize("oddity", [{"Odd": 1}, {"name": "pump"}], ids=["column", "route"])
def test_a_download_of_an_unlisted_store_is_whole_or_cut_off(path, monkeypatch, odd_ones, is_seen, oddity):
    monkeypatch.setattr(_selection, "_HASTY_ROWS", 60)
    usual = {"info": OPCOM} if "Odd" in oddity else {"info": LUBCOS, "name": "tank"}
    later = (entry("reading", n, **usual | (oddity if n in odd_ones else {})) for n in range(1, 400))
    write(path, entry("reading", 0), *later)
    as_first_released(path)
    with (
        reading(path) as connection,
        contextlib.nullcontext() if is_seen else pytest.raises(StoreError, match="listed"),
    ):
        hasty, exact = (Export(Selection(connection, "readings", ["pump"], in_haste=haste)) for haste in (True, False))
        assert list(hasty.csv_chunks()) == list(exact.csv_chunks())
        assert hasty.count == (400 if "Odd" in oddity else 1 + len(odd_ones))


async def test_an_older_store_is_exported_whole_before_and_after_the_gateway_has_listed_it(path, monkeypatch):
    monkeypatch.setattr(_database, "DIGESTED_PER_STEP", 7)
    write(path, *(entry("reading", float(n), **{"Odd": 1} if n == 25 else {}) for n in range(50)))
    as_first_released(path)
    before = rows_of(path, sensors=["pump"])
    assert before[25]["Odd"] == "1"
    async with store_face(path):
        await until(lambda: query(path, "SELECT value FROM marks WHERE name = 'digested'") == [(50,)])
    after = rows_of(path, sensors=["pump"])
    assert [list(row.values())[:-4] for row in after] == [list(row.values())[:-4] for row in before]


def test_no_format_has_a_devices_control_characters(path, tmp_path):
    write(path, entry("reading", 1.0, **{"a\x1b": "b\x1b[2J\x9b\x7f"}))
    with reading(path) as connection:
        export = Export(Selection(connection, "readings"))
        export.write_parquet(output := tmp_path / "oil.parquet")
        assert "".join(export.jsonl_chunks()).strip().isprintable()
    for row in (rows_of(path)[0], pyarrow.parquet.read_table(output).to_pylist()[0]):
        assert row[r"a\x1b"] == r"b\x1b[2J\x9b\x7f"


async def test_parquet_keeps_large_integers_and_claims_no_wrong_unit(path, tmp_path):
    readings = (Quantity("Time", "", "s"), Quantity("Count", ""), Quantity("Small", ""))
    counter = Puppet("counter").appear(Model("counter", "", "", readings, ()), 1, {"Count": 2**64 - 1, "Small": -5})
    async with store_face(path, counter, Puppet().appear(), backfill=False):
        pass
    with reading(path) as connection:
        export = Export(Selection(connection, "readings"))
        export.write_parquet(tmp_path / "out.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet")
    assert (table["Count"].to_pylist(), table["Small"].to_pylist()) == ([str(2**64 - 1), None], [-5, None])
    assert (export.count, table.schema.field("Time").metadata) == (2, None)
