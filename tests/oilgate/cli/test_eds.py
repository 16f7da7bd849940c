import json
import struct
import subprocess
import sys

import cantools
import pytest

from fieldcan.canopen.eds._check import check_eds
from fieldcan.canopen.eds._generate import generate_module
from fieldcan.canopen.eds._reading import parse_eds
from fieldcan.canopen.eds._to_dbc import pdos_as_dbc
from tests.fieldcan.canopen.test_eds import entry
from tests.support import ROOT, call_oilgate, corpus

PUMP = (
    "[DeviceInfo]\nVendorName=Acme\nNrOfTXPDO=1\n"
    "[MandatoryObjects]\nSupportedObjects=3\n1=0x1000\n2=0x1001\n3=0x1018\n"
    "[OptionalObjects]\nSupportedObjects=4\n1=0x1800\n2=0x1A00\n3=0x2000\n4=0x2001\n"
    + entry("1000", 7, "ro", "Device type")
    + entry("1001", 5, "ro", "Error register")
    + "[1018]\nParameterName=Identity\nObjectType=9\nSubNumber=2\n"
    + entry("1018sub0", 5, "ro", "Count", DefaultValue="0x01")
    + entry("1018sub1", 7, "ro", "Vendor-ID")
    + "[1800]\nParameterName=TPDO\nObjectType=9\n"
    + entry("1800sub0", 5, "ro", "Count", DefaultValue=1)
    + entry("1800sub1", 7, "rw", "COB-ID", DefaultValue="$NODEID+0x40000180")
    + "[1A00]\nParameterName=Mapping\nObjectType=9\n"
    + entry("1A00sub0", 5, "rw", "Count", DefaultValue=3)
    + entry("1A00sub1", DefaultValue="0x20000010")
    + entry("1A00sub2", DefaultValue="0x00050008")
    + entry("1A00sub3", DefaultValue="0x20010020")
    + entry("2000", 3, "rw", "Set point", DefaultValue=-20, LowLimit=-50, HighLimit=50, PDOMapping=1, Factor=0.5)
    + entry("2001", 8, "ro", "Pressure", PDOMapping=1, Unit="bar")
)
NASTY = '"""\\N{x} \x1b[2J é"; import os #'


@pytest.fixture
def pump(tmp_path):
    (tmp_path / "pump.eds").write_text(PUMP)
    return tmp_path / "pump.eds"


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("0x20000010", "0x20050010", "TPDO1 maps 0x2005:0, which does not exist"),
        ("0x20000010", "0x20000110", "TPDO1 maps 0x2000:1, which does not exist"),
        ("0x20000010", "0x20000018", "which is INTEGER16, as 24 bits"),
        ("0x00050008", "0x00070020", "TPDO1 maps 80 bits"),
        ("DefaultValue=3", "DefaultValue=4", "0x1A00:4 is not described"),
        ("=8\nAccessType=ro", "=8\nAccessType=wo", "whose access is wo"),
        ("=-20", "=-51", "DefaultValue -51 is below LowLimit -50"),
        ("=-20", "=-20\nParameterValue=51", "ParameterValue 51 is above HighLimit 50"),
        ("=-20", "=40000", "does not fit INTEGER16"),
        ("LowLimit=-50", "LowLimit=60", "LowLimit 60 is above HighLimit 50"),
        ("SubNumber=2", "SubNumber=3", "SubNumber is 3, but 2"),
        ("=0x01\n", "=0x04\n", "sub-index 0 is 4, but the highest sub-index described is 1"),
        ("SupportedObjects=4", "SupportedObjects=5", "SupportedObjects is 5, but 4"),
        ("4=0x2001", "4=0x2002", "0x2002 is listed but not described"),
        ("NrOfTXPDO=1", "NrOfTXPDO=2", "NrOfTXPDO is 2, but 1"),
    ],
)
def test_check_finds_each_fault_alone(good, bad, message):
    (error,) = [found for found in check_eds(parse_eds(PUMP.replace(good, bad), "x", 1)) if found.severity == "error"]
    assert message in error.message


def test_check_exit_codes(pump):
    assert call_oilgate("eds", "check", pump).stdout == f"{pump}: clean\n"
    pump.write_text(PUMP + "stray\n")
    assert [call_oilgate("eds", "check", pump, *flag).returncode for flag in ([], ["--strict"])] == [0, 1]
    pump.write_text(PUMP.replace("=-20", "=99"))
    result = call_oilgate("eds", "check", pump)
    line = PUMP.splitlines().index("DefaultValue=-20") + 1
    assert (result.returncode, result.stdout.split(": 0x2000")[0]) == (1, f"{pump}:{line}: error")


def test_show(pump):
    pump.write_text(PUMP + entry("2002", 9, name=NASTY) + "stray\n", encoding="utf-8")
    shown = json.loads(call_oilgate("eds", "show", pump, "--node", 5, "--json").stdout)
    by_address = {(item["index"], item["subindex"]): item for item in shown["entries"]}
    assert by_address[0x1800, 1]["default"] == 0x40000185
    wanted = {"name": "Set point", "type": "INTEGER16", "access": "rw", "default": -20, "min": -50, "max": 50}
    assert wanted.items() <= by_address[0x2000, 0].items()
    assert len(shown["warnings"]) == 1
    table = call_oilgate("eds", "show", pump)
    assert "$NODEID+0x40000180" in table.stdout and "\x1b" not in table.stdout and "stray" in table.stderr


def test_a_file_that_is_no_eds_gets_one_line():
    result = call_oilgate("eds", "show", ROOT / "pyproject.toml")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)


def test_dbc(pump, tmp_path):
    assert "--node" in call_oilgate("eds", "to-dbc", pump).stderr
    assert call_oilgate("eds", "to-dbc", pump, "--node", 5, "-o", tmp_path / "pump.dbc").returncode == 0
    database = cantools.database.load_file(tmp_path / "pump.dbc")
    assert database.decode_message(0x185, struct.pack("<hxf", -7, 2.5)) == {"Set_point": -3.5, "Pressure": 2.5}
    assert database.messages[0].get_signal_by_name("Pressure").unit == "bar"


def test_dbc_leaves_out_what_is_switched_off_and_keeps_text_as_text():
    notes = []
    off = pdos_as_dbc(parse_eds(PUMP.replace("0x40000180", "0xC0000180"), "x", 5).dictionary, notes.append)
    assert (cantools.database.load_string(off).messages, notes[0]) == ([], "TPDO1 is left out: it is switched off")
    nasty = parse_eds(PUMP.replace("Pressure", NASTY).replace("bar", 'b"ar\\'), "x", 5).dictionary
    assert len(cantools.database.load_string(pdos_as_dbc(nasty, notes.append)).messages[0].signals) == 2


def test_generated_names_are_distinct_and_text_stays_text():
    names = ["class", "int", "2nd value", "Value", "value", "value 2004", "温度", NASTY, "Öl-Füllstand in %", "ends\\"]
    module = {}
    text = "".join(entry(f"{0x2000 + n:X}", name=name, Description=name) for n, name in enumerate(names))
    exec(generate_module(parse_eds(text, "x").dictionary, NASTY).encode("ascii"), module)
    found = {name: value.name for name, value in module.items() if hasattr(value, "subindex")}
    assert list(found.values()) == names
    assert list(found)[:5] == ["class_2000", "int_2001", "entry_2nd_value", "value_2003", "value_2004_"]
    assert "ol_fullstand_in_percent" in found and "os" not in module


USE = """
import pump
from fieldcan.canopen import BlockingRemoteNode, Pdo, RemoteNode

async def use(node: BlockingRemoteNode, other: RemoteNode, pdo: Pdo) -> tuple[float, int, int]:
    node.write(pump.set_point, 3)
    node.configure_tpdo(1, mapping=[pump.pressure, "Set point", (0x2000, 0, 8)])
    node.write(pump.pressure, 1.0)  # wrong
    await other.write(pump.Identity.vendor_id, 1)  # wrong
    node.write(pump.set_point, "3")  # wrong
    node.write(pump.set_point, 0.5)  # wrong
    node.read(pump.pressure).upper()  # wrong
    return node.read(pump.pressure), await other.read(pump.Identity.vendor_id), pdo[pump.set_point]
"""


def mypy_errors(folder, cache):
    """Strict, on the folder's files; the libraries behind fieldcan are left out for speed."""
    (folder / "mypy.ini").write_text(
        f"[mypy]\nstrict = True\nmypy_path = {ROOT / 'stack'}\nfollow_imports = silent\n"
        "[mypy-can.*,canopen.*,cantools.*,serial.*]\nfollow_imports = skip\n"
    )
    command = [sys.executable, "-m", "mypy", "--cache-dir", cache, *(path.name for path in folder.glob("*.py"))]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode in (0, 1) and "source file" in result.stdout, result
    return {tuple(line.split(":")[:2]) for line in result.stdout.splitlines() if ": error:" in line}


@pytest.fixture(scope="module")
def mypy_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("mypy")


def test_mypy_knows_types_and_access(pump, tmp_path, mypy_cache):
    assert call_oilgate("eds", "generate", pump, "-o", tmp_path / "pump.py").returncode == 0
    (tmp_path / "use.py").write_text(USE)
    wrong = {("use.py", str(number)) for number, line in enumerate(USE.splitlines(), 1) if line.endswith("# wrong")}
    assert mypy_errors(tmp_path, mypy_cache) == wrong


def test_corpus_modules_pass_strict_mypy(tmp_path, mypy_cache):
    for number, path in enumerate(sorted(corpus("eds").iterdir())[::5]):
        dictionary = parse_eds(path.read_text("utf-8-sig", "replace"), path.name).dictionary
        (tmp_path / f"device{number}.py").write_text(generate_module(dictionary, path.name))
    assert mypy_errors(tmp_path, mypy_cache) == set()
