"""The analyser against the usual script and `cantools decode`: whole processes, one after the other, on one log.

    python benchmarks/analyser.py [--frames N] [--log FILE.log --dbc FILE.dbc] [--skip-memory]

Needs Linux, the parquet extra and 1 GB of temporary space. The others run without asammdf, as oilgate does, so that
its import does not count against them. Exits with 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from analyser_log import write_dbc, write_log

OILGATE = [sys.executable, "-m", "oilgate"]
WITHOUT_MF4 = "import sys; sys.modules['asammdf'] = None\n"
# It only decodes: it keeps nothing, writes nothing, and knows no transport.
USUAL_SCRIPT = """
import can, cantools

def pgn_of(can_id):
    group = can_id >> 8 & 0x3FFFF
    return group if group & 0xF000 == 0xF000 else group & 0x3FF00

database = cantools.database.load_file(sys.argv[2], strict=False)
by_pgn = {pgn_of(message.frame_id): message for message in database.messages if message.is_extended_frame}
for frame in can.CanutilsLogReader(sys.argv[1]):
    if frame.is_extended_id and (message := by_pgn.get(pgn_of(frame.arbitration_id))):
        try:
            message.decode(frame.data, decode_choices=False)
        except cantools.database.DecodeError:
            pass
"""
MEMORY_LIMIT_MB = 300
FLAT_WITHIN = 1.15
ROUNDS = 3


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """Of the process and its children together; what they share counts twice."""


def resident_mb(pid: int) -> float:
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:  # it has just ended
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6 + sum(resident_mb(int(child)) for child in children)


def measure(*command: object, stdin: Path | None = None, watch_memory: bool = False) -> Cost:
    with open(stdin or os.devnull) as source, tempfile.TemporaryFile() as errors:
        start_s = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdin=source, stdout=subprocess.DEVNULL, stderr=errors)
        peak_mb = 0.0
        while not (ended := os.wait4(process.pid, os.WNOHANG if watch_memory else 0))[0]:
            peak_mb = max(peak_mb, resident_mb(process.pid))
            time.sleep(0.01)
        _, status, usage = ended
        wall_s = time.perf_counter() - start_s
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{command} failed: {errors.read().decode()}")
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_mb)


def medians_by_turns(*commands: Sequence[object]) -> list[Cost]:
    """A machine's speed drifts, so each round runs every command."""
    rounds = [[measure(*command) for command in commands] for _ in range(ROUNDS)]
    return [sorted(costs)[ROUNDS // 2] for costs in zip(*rounds, strict=True)]


def show(name: str, cost: Cost, frames: int, against: Cost | None = None, target: float = 0) -> bool:
    line = f"  {name:<28}{cost.wall_s:7.2f} s {cost.cpu_s:7.2f} s CPU {frames / cost.wall_s / 1000:6.0f} k frames/s"
    met = against is None or against.wall_s / cost.wall_s >= target
    if against:
        line += f" {against.wall_s / cost.wall_s:5.1f}x ({against.cpu_s / cost.cpu_s:.1f}x by CPU)"
        line += f"  target {target}x: {'met' if met else 'MISSED'}"
    print(line, flush=True)
    return met


def compare(log: Path, dbc: Path, frames: int, table: Path, *, with_text: bool) -> list[bool]:
    script, parquet, report = medians_by_turns(
        (sys.executable, "-c", WITHOUT_MF4 + USUAL_SCRIPT, log, dbc),
        (*OILGATE, "decode", log, "--dbc", dbc, "-o", table),
        (*OILGATE, "analyze", log, "--dbc", dbc),
    )
    show("python-can + cantools loop", script, frames)
    results = [show("decode -o .parquet", parquet, frames, script, 10), show("analyze", report, frames, script, 10)]
    if with_text:
        program = WITHOUT_MF4 + "import cantools; cantools._main()"
        theirs = measure(sys.executable, "-c", program, "decode", "--single-line", "--no-strict", dbc, stdin=log)
        show("cantools decode", theirs, frames)
        results.append(show("decode (text)", measure(*OILGATE, "decode", log, "--dbc", dbc), frames, theirs, 2))
    return results


def check_memory(folder: Path, dbc: Path) -> list[bool]:
    commands = {
        "decode -o .parquet": ["decode", "-o", folder / "signals.parquet"],
        "analyze --html": ["analyze", "--html", folder / "report.html"],
        "decode (text)": ["decode"],
    }
    peaks_mb: dict[str, list[float]] = {name: [] for name in commands}
    for frames in (1_000_000, 10_000_000):
        write_log(log := folder / "memory.log", frames)
        for name, command in commands.items():
            peaks_mb[name].append(measure(*OILGATE, *command, log, "--dbc", dbc, watch_memory=True).peak_mb)
    print(f"Peak memory at 1 and 10 million frames (target: under {MEMORY_LIMIT_MB} MB, and flat)")
    results = []
    for name, (short_mb, long_mb) in peaks_mb.items():
        results.append(long_mb < MEMORY_LIMIT_MB and long_mb < FLAT_WITHIN * short_mb)
        print(f"  {name:<28}{short_mb:5.0f} MB {long_mb:5.0f} MB  {'met' if results[-1] else 'MISSED'}")
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=2_000_000)
    parser.add_argument("--log", type=Path, help="your own candump log, instead of the made-up one")
    parser.add_argument("--dbc", type=Path, help="its DBC")
    parser.add_argument("--skip-memory", action="store_true")
    arguments = parser.parse_args()
    if bool(arguments.log) != bool(arguments.dbc):
        parser.error("--log and --dbc go together")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # All run from bytecode, as installed packages do.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        table, whole, demo = folder / "signals.parquet", folder / "whole.dbc", folder / "demo.dbc"
        write_dbc(whole, whole=True)
        write_dbc(demo, whole=False)
        write_log(warm_up := folder / "warm-up.log", 1)
        measure(*OILGATE, "decode", warm_up, "--dbc", demo, "-o", table)
        measure(*OILGATE, "analyze", warm_up, "--dbc", demo, "--html", folder / "report.html")
        if arguments.log:
            with arguments.log.open("rb") as file:
                frames = sum(1 for _ in file)
            print(f"{frames:,} frames of {arguments.log.name} with {arguments.dbc.name}")
            results = compare(arguments.log, arguments.dbc, frames, table, with_text=True)
        else:
            frames = write_log(log := folder / "machine.log", arguments.frames)
            print(f"{frames:,} frames, with a DBC for all 40 parameter groups")
            results = compare(log, whole, frames, table, with_text=True)
            print("The same log, with a DBC for two signals")
            results += compare(log, demo, frames, table, with_text=False)
        if not arguments.skip_memory:
            results += check_memory(folder, whole)
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
