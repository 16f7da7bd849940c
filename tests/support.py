"""What tests of every area share."""

import asyncio
import contextlib
import gc
import io
import logging
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
CORPUS = Path(os.environ.get("OILGATE_CORPUS", ROOT.parent / "shared" / "corpus"))
OILGATE = [sys.executable, "-m", "oilgate"]


def corpus(folder):
    """Other people's files, which are no part of the project. The test is skipped without them."""
    path = CORPUS / folder
    if not path.exists():
        pytest.skip("no corpus of third-party files; set OILGATE_CORPUS")
    return path


def program(name):
    """The path of a system program. Without it the test is skipped, except in CI."""
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_oilgate(*arguments, stdin="", timeout_s=60):
    command = [*OILGATE, *map(str, arguments)]
    options = {"encoding": "utf-8", "env": {"PYTHONIOENCODING": "utf-8"} | os.environ}  # on Windows too
    return subprocess.run(command, input=stdin, capture_output=True, timeout=timeout_s, **options)


def call_oilgate(*arguments, stdin=""):
    """As `run_oilgate` but in this process, which saves half a second. Not for signals, pipes or what is imported."""
    from oilgate.cli import main

    stdout, stderr = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    thresholds = gc.get_threshold()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["oilgate", *map(str, arguments)])
        for name, stream in (("stdin", io.StringIO(stdin)), ("stdout", stdout), ("stderr", stderr)):
            patch.setattr(sys, name, stream)
        patch.setattr(logging.root, "handlers", [])  # so that the command adds its own
        patch.setattr("oilgate.cli._safety.unwind_on_signals", lambda: None)
        main()
    gc.set_threshold(*thresholds)
    texts = (stream.buffer.getvalue().decode().replace("\r\n", "\n") for stream in (stdout, stderr))
    return subprocess.CompletedProcess(arguments, ended.value.code, *texts)


@contextlib.contextmanager
def running_oilgate(*arguments, **options):
    """A long-running command. Its log goes to the test's own stderr unless `stderr` says otherwise."""
    process = subprocess.Popen([*OILGATE, *map(str, arguments)], stdout=subprocess.PIPE, text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.communicate(timeout=15)
        except subprocess.TimeoutExpired:
            process.kill()
            raise


async def until(condition, timeout_s=20):
    """Wait for an outcome. The timeout only ends a test that would hang."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the awaited outcome did not come"
        await asyncio.sleep(0.005)
    return result


def wait_until(condition, timeout_s=20):
    return asyncio.run(until(condition, timeout_s))
