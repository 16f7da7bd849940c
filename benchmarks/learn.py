"""How much `oilgate learn` finds, and how much of that is wrong.

    python benchmarks/learn.py [maps] [noisy] [hand] [speed] [--seeds FIRST COUNT]    generated maps
    python benchmarks/learn.py --logs LOG...                                    J1939 logs, standard layouts

Each column that is missed or wrong is listed on standard error, with the reason.
A signal is right if cantools, with the learnt DBC, gives its values all through the log, to 0.5 % of their range.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import cantools
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from fieldcan.analysis import Log
from fieldcan.fields import Field
from fieldcan.j1939._identifier import parse_identifier
from fieldcan.learning import learn
from fieldcan.signals._standard import standard_messages
from tests.rigs import can_maps as maps

COLUMNS = 20


def count_boundaries(tally, proposed, truths):
    """`truths` are the identifier, page, bits and sign of each signal that varies."""
    fields = defaultdict(list)
    for signal in proposed:
        fields[signal.can_id, signal.page] += [signal.field] * (signal.role != "constant")
    for can_id, page, bits, kind in truths:
        own = [field for field in fields[can_id, page] if set(field.bits) & set(bits)]
        tally["signals"] += 1
        tally["ends"] += any(field.bits[0] == bits[0] for field in own) + any(
            field.bits[-1] == bits[-1] for field in own
        )
        tally["whole"] += any(field.bits == bits and field.kind == kind for field in own)


def summary(tally):
    parts = []
    if tally["varying"]:
        share = tally["right"] / tally["varying"]
        parts.append(f"{tally['right']} of {tally['varying']} columns ({share:.0%}), {tally['wrong']} wrong")
    if tally["signals"]:
        ends, whole = tally["ends"] / tally["signals"] / 2, tally["whole"] / tally["signals"]
        parts.append(f"no reference: {ends:.0%} of the boundaries and {whole:.0%} whole, of {tally['signals']} signals")
    if tally["helpers"]:
        parts.append(
            f"{tally['marked']} of {tally['helpers']} counters and checksums, {tally['mismarked']} others taken for one"
        )
    return "; ".join(parts)


def count_columns(tally, seed, learnt, varying, verdicts, describe):
    tally.update(varying=len(varying), right=sum(verdicts.get(name, False) for name in varying))
    for name in varying:
        if name not in verdicts:
            print(f"  seed {seed}: {name} ({describe(name)}) {learnt.left_out[name]}", file=sys.stderr)
    for signal in learnt.signals:
        if not verdicts[signal.name]:
            tally["wrong"] += 1
            print(f"  seed {seed}: WRONG ({describe(signal.name)}) {signal}", file=sys.stderr)


def generated(folder, seeds, part):
    tally = Counter()
    for seed in seeds:
        bus = maps.random_bus(seed, messages=5, duration_s=200)
        log, reference = bus.write(folder / "bus.log"), folder / "reference.csv"
        varying = maps.random_reference(reference, seed, bus, by_hand=part == "hand", is_noisy=part == "noisy")
        learnt = learn(log, reference)
        count_columns(tally, seed, learnt, varying, maps.verdicts(bus, learnt), bus.truths.get)
        if part == "maps":
            proposed = learn(log).signals
            varying = [each for each in bus.truths.values() if np.ptp(each.raws)]
            count_boundaries(
                tally, proposed, [(each.can_id, each.page, maps.bits_of(each.signal), each.kind) for each in varying]
            )
            marked = {
                (each.can_id, each.role, min(each.field.bits))
                for each in proposed
                if each.role in ("counter", "checksum")
            }
            helpers = {(can_id, role, signal.start) for can_id, role, signal in bus.helpers}
            for can_id, role, bit in sorted(marked ^ helpers):
                verdict = "wrongly marked" if (can_id, role, bit) in marked else "missed"
                print(f"  seed {seed}: {role} at {can_id:#x} bit {bit} {verdict}", file=sys.stderr)
            tally.update(helpers=len(helpers), marked=len(marked & helpers), mismarked=len(marked - helpers))
    return tally


def standard_signals(path):
    """The log's frames, and for each standard signal that varies its identifier, field, and value in each frame."""
    frames = defaultdict(list)
    with Log(path) as log:
        for _, frame in log:
            if frame.extended and len(frame.data) == 8 and not frame.error:
                frames[frame.can_id].append(frame)
    layouts = {parse_identifier(each.can_id).pgn: each for each in standard_messages() if each.length == 8}
    start_s = min(each[0].timestamp_s for each in frames.values())
    bus, signals = maps.Bus(max(each[-1].timestamp_s for each in frames.values()) - start_s), {}
    for can_id, each in sorted(frames.items()):
        data = np.frombuffer(b"".join(frame.data for frame in each), np.uint8).reshape(-1, 8)
        bus.frames[can_id] = np.array([frame.timestamp_s for frame in each]) - start_s, data
        layout = layouts.get(parse_identifier(can_id).pgn)
        for signal in layout.signals() if layout else ():
            raws = (field := Field(signal.first_bit, signal.bits)).read(data)
            values = np.where(raws <= (signal.valid_limit or np.inf), raws * signal.scale + signal.offset, np.nan)
            if len(set(values[np.isfinite(values)])) > 1:
                signals[f"{signal.name}_{can_id:X}"] = can_id, field, values
    return bus, signals


def real(folder, path, seeds):
    """Each reference has up to 20 signals and some decoys. One of its messages is taken out of the log."""
    bus, signals = standard_signals(path)
    tally = Counter()
    count_boundaries(
        tally, learn(path).signals, [(can_id, None, field.bits, "u") for can_id, field, _ in signals.values()]
    )

    def sampled(name, times_s):
        can_id, _, values = signals[name]
        sent_s = bus.frames[can_id][0]
        at = np.searchsorted(sent_s, times_s, "right") - 1
        return np.where((at >= 0) & (times_s <= sent_s[-1]), values[at], np.nan)

    for seed in seeds:
        chance = np.random.default_rng(seed)
        times_s = maps.reference_times(chance, bus.duration_s, by_hand=False)
        columns = {
            str(name): maps.rounded(chance, sampled(name, times_s))
            for name in chance.permutation(list(signals))[:COLUMNS]
        }
        removed = signals[next(iter(columns))][0]
        maps.Bus(bus.duration_s, frames={key: each for key, each in bus.frames.items() if key != removed}).write(
            folder / "bus.log"
        )
        maps.write_reference(
            folder / "reference.csv", chance, times_s, columns | maps.decoys(chance, times_s, columns.values())
        )
        learnt = learn(folder / "bus.log", folder / "reference.csv")
        database = cantools.database.load_string(learnt.to_dbc())
        levels = {
            name: len(set(values[np.isfinite(values)]))
            for name, values in columns.items()
            if signals[name][0] != removed
        }
        verdicts = {}
        for found in learnt.signals:
            # Another message with the very same values is right too.
            sent_s, data = bus.frames[found.can_id]
            verdicts[found.name] = found.name in signals and (
                maps.is_right(database, found.name, found.can_id, data, signals[found.name][2])
                if found.can_id == signals[found.name][0]
                else any(
                    maps.is_right(database, found.name, found.can_id, data, sampled(found.name, sent_s + lag_s))
                    for lag_s in (0, 0.005)
                )
            )
        shapes = {name: f"{signals[name][1][:2]}, {count} values" for name, count in levels.items()}
        count_columns(tally, seed, learnt, [name for name in levels if levels[name] > 1], verdicts, shapes.get)
        tally.update(
            rich=sum(count >= 5 for count in levels.values()),
            rich_right=sum(count >= 5 and verdicts.get(name, False) for name, count in levels.items()),
        )
    return tally


def speed(folder, seed):
    bus = maps.random_bus(seed, messages=60, duration_s=1000, periods_s=(0.02, 0.05, 0.1, 0.1, 0.25))
    log, reference = bus.write(folder / "bus.log"), folder / "reference.csv"
    maps.random_reference(reference, seed, bus, count=COLUMNS - 6)
    program = (
        "import resource, sys; from fieldcan.learning import learn; found = learn(*sys.argv[1:]).signals;"
        "used = resource.getrusage(resource.RUSAGE_SELF);"
        "peak = [line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0];"
        "print(f'{len(found)} found, {used.ru_utime + used.ru_stime:.0f} s of CPU, {int(peak) // 1024} MB', end='')"
    )
    began_s = time.monotonic()
    printed = subprocess.check_output([sys.executable, "-c", program, log, reference], text=True)
    frames = sum(len(times_s) for times_s, _ in bus.frames.values())
    return f"{frames:,} frames, {COLUMNS} columns: {time.monotonic() - began_s:.0f} s, {printed} (target: 60 s, 1 GB)"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 20))
    parser.add_argument("--logs", nargs="+", default=())
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path in arguments.logs:
            tally = real(folder, path, seeds)
            print(
                f"{Path(path).name}: {summary(tally)}; with 5 values or more: {tally['rich_right']} of {tally['rich']}"
            )
        for part in arguments.parts or ("maps", "noisy", "hand", "speed") * (not arguments.logs):
            result = speed(folder, seeds[0]) if part == "speed" else summary(generated(folder, seeds, part))
            print(f"{part}: {result}", flush=True)


if __name__ == "__main__":
    main()
