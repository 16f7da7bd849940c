"""The binary log formats, which python-can reads."""

import importlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import can

from fieldcan._errors import FileFormatError


class _Counted(io.BufferedIOBase):
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.count = 0

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= 64_000_000:
            raise ValueError("an object has an impossible size")
        content = self._file.read(size)
        self.count += len(content)
        return content


def blf_messages(file: BinaryIO) -> Iterator[can.Message]:
    counted = _Counted(file)
    reader = can.BLFReader(cast(BinaryIO, counted))
    yield from reader
    if counted.count < reader.file_size:
        raise EOFError(f"{counted.count:,} of {reader.file_size:,} bytes are there")


def mf4_messages(path: Path, name: str) -> Iterator[can.Message]:
    module: Any = importlib.import_module("can.io.mf4")
    if module.asammdf is None:  # the command line keeps it out to start faster
        if sys.modules.get("asammdf", module) is None:
            del sys.modules["asammdf"]
        module = importlib.reload(module)
    if module.asammdf is None:
        raise FileFormatError(f'{name}: reading MF4 needs the mf4 extra; run pip install ".[mf4]" in your clone')
    with module.MF4Reader(path) as reader:
        yield from reader


def sqlite_messages(path: Path) -> Iterator[can.Message]:
    with can.SqliteReader(path) as reader:
        yield from reader
