import csv
import json
import random
from html.parser import HTMLParser

import pyarrow.parquet
import pytest

from fieldcan.analysis import Definitions, Log, Selection, analyze, decode, decode_lines, write_signal_table
from fieldcan.analysis.reports import _rows
from fieldcan.canopen.eds._reading import parse_eds
from tests.fieldcan.analysis.test_canopen import EDS
from tests.fieldcan.analysis.test_j1939 import BROADCAST, DBC
from tests.fieldcan.signals.test_dbc import CLEAN
from tests.rigs.logs import START_S, cyclic, upload


@pytest.fixture
def mixed(bench):
    """A log with every kind of signal, and its definitions."""
    rng = random.Random(3)
    kinds = [
        ("0CF00400", 8),
        ("0CF00403", 4),
        ("18FF1000", 8),
        ("18EF2A05", 1),
        ("185", 7),
        ("18FECA00", 8),
        ("080", 0),
    ]
    frames = [f"{can_id}#{rng.randbytes(size).hex()}" for _ in range(150) for can_id, size in kinds]
    frames += [f"100##0{rng.randbytes(24).hex()}" for _ in range(9)]
    rng.shuffle(frames)
    databases = [bench.database(DBC), bench.database(CLEAN.replace("l/min", "%s"))]
    definitions = Definitions(databases=databases, dictionaries={5: parse_eds(EDS, "", 5).dictionary})
    return bench.log(*frames, *BROADCAST, *upload(5, 0x2000, 0, b"\xfe\xff"), "20000020#00"), definitions


def run(function, path, *arguments, **options):
    with Log(path) as log:
        return list(function(log, *arguments, **options))


def test_lines_say_what_the_events_say(mixed):
    events = run(decode, *mixed)
    as_json = "".join(run(decode_lines, *mixed, Selection(), as_json=True)).splitlines()
    assert [json.loads(line) for line in as_json] == [
        {"time": event.time_s, "kind": event.kind, "channel": "can0", **event.fields} for event in events
    ]
    as_text = "".join(run(decode_lines, *mixed, Selection(), as_json=False)).splitlines()
    assert [line[32:] for line in as_text] == [event.text for event in events]


def table(path, definitions, output):
    with Log(path) as log:
        count = write_signal_table(log, output, definitions)
    if output.suffix == ".parquet":
        rows = [tuple(row.values()) for row in pyarrow.parquet.read_table(output).to_pylist()]
    else:
        types = (float, str, int, str, str, float, str, str)
        cells = list(csv.reader(output.read_text("utf-8").splitlines()))[1:]
        rows = [
            tuple(kind(cell) if cell or kind is str else None for kind, cell in zip(types, row, strict=True))
            for row in cells
        ]
    assert len(rows) == count
    return rows


@pytest.mark.parametrize("values_at_once", [400_000, 100])
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_the_table_has_the_values_of_the_events_in_their_order(mixed, tmp_path, monkeypatch, suffix, values_at_once):
    monkeypatch.setattr(_rows, "_MAX_VALUES_AT_ONCE", values_at_once)
    expected, begun = [], set()
    for event in run(decode, *mixed):
        fields = event.fields
        for name, value in fields.get("signals", {"Pressure": -2} if event.kind == "sdo" else {}).items():
            node = fields.get("source", fields.get("node"))
            if fields.get("labels", {}).get(name) != "not available" or name == "Flow":
                begun.add((node, name))
            if (node, name) in begun:
                expected.append((event.time_s, node, name, None if value is None else float(value)))
    rows = table(*mixed, tmp_path / f"signals{suffix}")
    assert [(row[0], row[2], row[4], row[5]) for row in rows] == expected


def test_a_signal_has_rows_from_its_first_value_on(bench, tmp_path):
    log = bench.log(*(f"0CF00400#FFFFFF{speed}FFFFFF" for speed in ("FFFF", "4814", "FFFF", "00FE")))
    assert table(log, Definitions(databases=[bench.database(DBC)]), tmp_path / "signals.parquet") == [
        (START_S + 0.01, "can0", 0, "EEC1", "Speed", 649, "rpm", ""),
        (START_S + 0.02, "can0", 0, "EEC1", "Speed", None, "rpm", "not available"),
        (START_S + 0.03, "can0", 0, "EEC1", "Speed", None, "rpm", "error"),
    ]


def test_a_number_too_long_for_a_double_is_exact_as_text(bench, tmp_path):
    database = bench.database('BO_ 1 A: 8 X\n SG_ Count : 0|64@1+ (1,0) [0|0] "" X\n')
    (row,) = table(bench.log("001#0100000000000080"), Definitions(databases=[database]), tmp_path / "signals.csv")
    assert row[-1] == str(2**63 + 1)


def test_names_are_no_formulas_in_csv(bench, tmp_path):
    dictionaries = {5: parse_eds(EDS.replace("Pressure", '=cmd("a,b")'), "", 5).dictionary}
    rows = table(bench.log("185#FEFF000000C03F"), Definitions(dictionaries=dictionaries), tmp_path / "signals.csv")
    assert rows[0][4:6] == ('\'=cmd("a,b")', -2)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_page_needs_nothing_else_and_names_stay_text(bench):
    markup = '"><script src=//x></script>'
    definitions = Definitions(
        dictionaries={5: parse_eds(EDS.replace("Pressure", markup), "", 5).dictionary},
        databases=[bench.database(DBC.replace("rpm", "<img src=x>"))],
    )
    frames = [f"{start}{value:02X}00000000" for value in range(9) for start in ("185#0000", "0CF00400#000000")]
    frames += [f"185#{value:02X}000000000000" for value in range(9)]
    frames += [*upload(5, 0x1008, 0, markup.encode()), "605#4000200000000000", "585#8000200000000606"]
    path = bench.file(bench.log(*frames).read_text().replace("can0", "<u>") + markup + "\n", "a&lt;b.log")
    with Log(path) as log:
        page = Page(analyze(log, definitions, plots=True).to_html())
    assert not {"script", "img", "u", "link"} & set(page.tags)
    assert all(name != "src" and (name != "href" or value[0] == "#") for name, value in page.attributes)
    assert (page.text.count(markup), page.text.count("<img src=x>"), page.text.count("a&lt;b.log")) == (7, 2, 2)
    assert page.tags.count("svg") == 3  # the timeline, and the two signals that change


def test_a_plot_of_a_long_log_keeps_a_single_peak(bench):
    frames = cyclic("0CF00400#FFFFFF4006FFFFFF", 0, 5000, 1)
    frames[3333] = (3333, "0CF00400#FFFFFF00FAFFFFFF")
    with Log(bench.log(*frames)) as log:
        html = analyze(log, Definitions(databases=[bench.database(DBC)]), plots=True).to_html()
    axes = Page(html.split("<figure>")[1].split("</figure>")[0]).text
    assert axes.endswith("5000 s" + "0" + "2000" + "4000" + "6000" + "8000")
