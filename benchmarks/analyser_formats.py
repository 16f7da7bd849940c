"""The made-up machine's log in each format, laid out as that format's usual writer does it, but written quickly."""

import base64
import contextlib
import sqlite3
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from analyser_log import one_round

from fieldcan import Frame

sys.path.append(str(Path(__file__).parents[1]))
from tests.rigs.binary_logs import START_S, pcap, socketcan, unfinished_mf4

Writer = Callable[[Path, int], None]


def _rounds(count: int) -> Iterator[np.ndarray]:
    """The microseconds since the start of each round's frames."""
    times_us = np.rint(np.array([frame.timestamp_s for frame in one_round()]) * 1e6).astype(np.int64)
    for number, done in enumerate(range(0, count, len(times_us))):
        yield times_us[: count - done] + number * (times_us[-1] // 10**6 + 1) * 10**6


def _text(header: str, start: Callable[[int, int], str], end: Callable[[Frame], str]) -> Writer:
    """A line's start is made of its number and its microseconds."""

    def write(path: Path, count: int) -> None:
        ends, done = [end(frame) for frame in one_round()[:count]], 1
        with path.open("w", newline="") as file:
            file.write(header)
            for times_us in _rounds(count):
                starts = map(start, range(done, count + 1), times_us.tolist())
                file.write("".join(map(str.__add__, starts, ends)))
                done += len(times_us)

    return write


def _hex(frame: Frame, separator: str = " ") -> str:
    return frame.data.hex(" ").upper().replace(" ", separator)


def _id(frame: Frame, standard_digits: int = 3) -> str:
    return f"{frame.can_id:0{8 if frame.extended else standard_digits}X}"


def _clock(us: int) -> str:
    return f"{us // 3_600_000_000 % 24:02}:{us // 60_000_000 % 60:02}:{us // 1_000_000 % 60:02}"


def _asc_end(frame: Frame) -> str:
    x, bits = "x" * frame.extended, 70 + 8 * len(frame.data) + sum(frame.data) % 12
    ending = f"Length = {4000 * bits - 12_000} BitCount = {bits} ID = {frame.can_id}{x}"
    return f" 1  {f'{frame.can_id:X}{x}':<15} Rx   d {len(frame.data)} {_hex(frame)}  {ending}\r\n"


def _can_analyser_end(frame: Frame) -> str:
    shown = "".join(chr(byte) if 48 <= byte < 123 else "." for byte in frame.data)
    return f'","      ","{_id(frame)}","{len(frame.data)}","{_hex(frame)}","{shown}"\r\n'


def _records(count: int, record: Callable[[Frame], bytes], *stamps: tuple[int, int, Callable]) -> Iterator[bytes]:
    """Each stamp is an offset, a size, and the number for that place, made of microseconds and the round's number."""
    records = [record(frame) for frame in one_round()[:count]]
    starts, content = np.cumsum([0, *map(len, records)]), np.frombuffer(bytearray().join(records), np.uint8)
    for number, times_us in enumerate(_rounds(count)):
        for offset, size, value in stamps:
            places = starts[: len(times_us), None] + np.arange(offset, offset + size)
            content[places] = value(times_us, number).astype("<i8").view(np.uint8).reshape(-1, 8)[:, :size]
        yield content[: starts[len(times_us)]].tobytes()


def _blf(path: Path, count: int) -> None:
    def record(frame: Frame) -> bytes:
        body = struct.pack("<HBBL8s", 1, 0, len(frame.data), frame.can_id | frame.extended << 31, frame.data)
        return struct.pack("<4sHHLLL12x", b"LOBJ", 32, 1, 48, 1, 2) + body

    with path.open("wb") as file:
        file.write(struct.pack("<4sL32x8H", b"LOGG", 144, 2023, 11, 2, 14, 22, 13, 20, 0).ljust(144, b"\0"))
        for content in _records(count, record, (24, 8, lambda us, _: us * 1000)):
            for at in range(0, len(content), 1 << 17):
                size = 32 + len(packed := zlib.compress(plain := content[at : at + (1 << 17)]))
                file.write(struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, size, 10, 2, len(plain)))
                file.write(packed + bytes(size % 4))


def _pcap(path: Path, count: int) -> None:
    stamps = (0, 4, lambda us, _: START_S + us // 10**6), (4, 4, lambda us, _: us % 10**6)
    with path.open("wb") as file:
        file.write(pcap([]))
        file.writelines(_records(count, lambda frame: struct.pack("<8xLL", 16, 16) + socketcan(frame), *stamps))


def _pcapng(path: Path, count: int) -> None:
    def record(frame: Frame) -> bytes:
        return struct.pack("<LL12xLL16sL", 6, 48, 16, 16, socketcan(frame), 48)

    stamps = (12, 4, lambda us, _: START_S * 10**6 + us >> 32), (16, 4, lambda us, _: START_S * 10**6 + us)
    with path.open("wb") as file:
        file.write(struct.pack("<3LHHqL2LH6xL", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28, 1, 20, 227, 20))
        file.writelines(_records(count, record, *stamps))


def _loggers_mf4(path: Path, count: int) -> None:
    def record(frame: Frame) -> bytes:
        length = len(frame.data)
        return struct.pack("<B6xLB4xBL", 1, frame.can_id << 3 | frame.extended, length << 1, 2, length) + frame.data

    offsets = np.cumsum([0, *(4 + len(frame.data) for frame in one_round())])
    stamps = (1, 6, lambda us, _: us), (12, 4, lambda us, number: offsets[: len(us)] + number * offsets[-1])
    with path.open("wb") as file:
        file.write(unfinished_mf4([]))
        file.writelines(_records(count, record, *stamps))


def _sorted_mf4(path: Path, count: int) -> None:
    import asammdf
    from asammdf.blocks import v4_constants as v4

    kinds = {"BusChannel": "u1", "ID": "<u4", "IDE": "u1", "DLC": "u1", "DataLength": "u1", "DataBytes": "(8,)u1"}
    rows = [(1, f.can_id, f.extended, len(f.data), len(f.data), tuple(f.data.ljust(8, b"\0"))) for f in one_round()]
    samples = np.resize(np.array(rows, [(f"CAN_DataFrame.{name}", kind) for name, kind in kinds.items()]), count)
    source = asammdf.Source("CAN", "CAN", "", v4.SOURCE_BUS, v4.BUS_TYPE_CAN)
    with asammdf.MDF(version="4.10") as mdf:
        signal = asammdf.Signal(
            samples, np.concatenate(list(_rounds(count))) / 1e6, name="CAN_DataFrame", source=source
        )
        mdf.append(signal, acq_name="CAN_DataFrame", acq_source=source)
        mdf.groups[0].channel_group.flags |= v4.FLAG_CG_BUS_EVENT | v4.FLAG_CG_PLAIN_BUS_EVENT
        mdf.save(path, overwrite=True, compression=2)


def _sqlite(path: Path, count: int) -> None:
    columns = "ts REAL, arbitration_id INTEGER, extended INTEGER, remote INTEGER, error INTEGER, dlc INTEGER, data BLOB"
    path.unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(f"CREATE TABLE messages ({columns})")
        for times_us in _rounds(count):
            pairs = zip((START_S + times_us / 1e6).tolist(), one_round(), strict=False)
            rows = ((time_s, f.can_id, int(f.extended), len(f.data), f.data) for time_s, f in pairs)
            database.executemany("INSERT INTO messages VALUES (?, ?, ?, 0, 0, ?, ?)", rows)


class Format(NamedTuple):
    suffix: str
    write: Writer
    in_python_can: bool = False


def _unix(us: int) -> str:
    return f"{START_S + us // 10**6}.{us % 10**6:06}"


FORMATS = {
    "candump": Format(
        ".log", _text("", lambda _, us: f"({_unix(us)}", lambda f: f") can0 {_id(f)}#{_hex(f, '')}\n"), True
    ),
    "asc": Format(
        ".asc",
        _text(
            "date Tue Nov 14 10:13:20.000 pm 2023\r\nbase hex  timestamps absolute\r\ninternal events logged\r\n",
            lambda _, us: f"{us / 1e6:11.6f}",
            _asc_end,
        ),
        True,
    ),
    "trc": Format(
        ".trc",
        _text(
            ";$FILEVERSION=2.1\r\n;$STARTTIME=45244.9259259259\r\n;$COLUMNS=N,O,T,B,I,d,R,L,D\r\n",
            lambda number, us: f"{number:7} {us / 1e3:13.3f}",
            lambda f: f" DT 1  {_id(f, 4):>8} Rx -  {len(f.data):<4} {_hex(f)}\r\n",
        ),
        True,
    ),
    "csv": Format(
        ".csv",
        _text(
            "timestamp,arbitration_id,extended,remote,error,dlc,data\n",
            lambda _, us: repr((START_S * 10**6 + us) / 1e6),
            lambda f: f",{f.can_id:#x},{f.extended:d},0,0,{len(f.data)},{base64.b64encode(f.data).decode()}\n",
        ),
        True,
    ),
    "blf": Format(".blf", _blf, True),
    "mf4": Format(".mf4", _loggers_mf4, True),
    "mf4-sorted": Format(".mf4", _sorted_mf4, True),
    "sqlite": Format(".db", _sqlite, True),
    "pcap": Format(".pcap", _pcap),
    "pcapng": Format(".pcapng", _pcapng),
    "savvycan": Format(
        ".csv",
        _text(
            "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
            lambda _, us: str(us),
            lambda f: f",{_id(f, 8)},{str(f.extended).lower()},Rx,0,{len(f.data)},{_hex(f, ',')},\n",
        ),
    ),
    "canedge": Format(
        ".csv",
        _text(
            "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n",
            lambda _, us: _unix(us),
            lambda f: f";1;{f.can_id:X};{f.extended:d};{len(f.data)};{len(f.data)};0;0;0;{_hex(f, '')}\n",
        ),
    ),
    "busmaster": Format(
        ".log",
        _text(
            "***BUSMASTER Ver 3.2.2***\r\n***PROTOCOL CAN***\r\n***HEX***\r\n***SYSTEM MODE***\r\n",
            lambda _, us: f"{_clock(us)}:{us // 100 % 10_000:04}",
            lambda f: f" Rx 1 0x{f.can_id:03X} {'sx'[f.extended]} {len(f.data)} {_hex(f)} \r\n",
        ),
    ),
    "crtd": Format(
        ".crtd", _text("", lambda _, us: _unix(us), lambda f: f" 1R{29 if f.extended else 11} {_id(f)} {_hex(f)}\n")
    ),
    "minimon": Format(
        ".csv",
        _text(
            '"Time";"Identifier (hex)";"Format";"Flags";"Data (hex)"\r\n',
            lambda _, us: f'"{_clock(us)}.{us // 10_000 % 100:02}',
            lambda f: f'";"{f.can_id:X}";"{"Ext" if f.extended else "Std"}";"";"{_hex(f)} "\r\n',
        ),
    ),
    "cananalyser": Format(
        ".csv",
        _text(
            '"Bus","No","Time (abs)","State","ID (hex)","DLC","Data (hex)","ASCII"\r\n',
            lambda number, us: f'"USB-to-CAN V2  CAN-1","{number:,}","{_clock(us)}.{us // 1000 % 1000:03}',
            _can_analyser_end,
        ),
    ),
}
