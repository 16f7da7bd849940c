"""Running an iterator one step ahead in a child process.

Parsing is half of an analysis, and a thread cannot take it over: it would wait for the interpreter lock between any
two numpy calls. Forking is only safe in a program without threads, so the command line asks for it and the library
never does it by itself.
"""

import contextlib
import os
import pickle
import signal
import sys
from collections.abc import Iterator
from typing import BinaryIO, NoReturn, TypeVar

from fieldcan._errors import FieldcanError

_T = TypeVar("_T")
_PIPE_BYTES = 1 << 20


@contextlib.contextmanager
def ahead(items: Iterator[_T]) -> Iterator[Iterator[_T]]:
    """The same items. Without Linux and a second core, they are made in this process."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield items
        return
    import fcntl

    reading_end, writing_end = os.pipe()
    with open(reading_end, "rb") as reader:
        with open(writing_end, "wb") as writer:
            child = None
            with contextlib.suppress(OSError):  # limits of the system; it works without
                fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
                child = os.fork()
            if child == 0:
                reader.close()
                _send(items, writer)
        try:
            yield items if child is None else _received(reader)
        finally:
            if child:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _send(items: Iterator[_T], writer: BinaryIO) -> NoReturn:
    try:
        try:
            for item in items:
                pickle.dump(item, writer, pickle.HIGHEST_PROTOCOL)
                writer.flush()
            pickle.dump(StopIteration(), writer)
        except Exception as error:
            pickle.dump(error, writer)
        writer.flush()
    finally:
        os._exit(0)


def _received(reader: BinaryIO) -> Iterator[_T]:
    while True:
        try:
            item = pickle.load(reader)
        except (EOFError, pickle.UnpicklingError) as error:
            raise FieldcanError("the process that reads the log has died; is the computer out of memory?") from error
        if isinstance(item, StopIteration):
            return
        if isinstance(item, Exception):
            raise item
        yield item
