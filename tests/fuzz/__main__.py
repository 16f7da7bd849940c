"""Runs one target under atheris. It goes on after a find, saves the first input of each kind, and then exits 1."""

import argparse
import logging
import os
import random
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from tests.fuzz import NAMES, load_target

MAX_INPUT_BYTES = 16384
SLOW_CPU_S = 3
# Past these libFuzzer ends the run itself, and saves the input.
HANG_S = 40
MAX_MEMORY_MB = 1024


class Run:
    def __init__(self, name, target, seconds, folder):
        self._name, self._target, self._folder = name, target, folder
        self._deadline_s = time.monotonic() + seconds
        self._executions = self._understood = 0
        self._finds = set()

    def try_input(self, data):
        began_s = time.process_time()
        try:
            self._understood += self._target.run(data)
            if time.process_time() - began_s > SLOW_CPU_S:
                raise TimeoutError(f"the input took {time.process_time() - began_s:.0f} s")
        except Exception as error:
            self._keep(data, error)
        self._executions += 1
        if time.monotonic() > self._deadline_s:
            self._end()

    def _keep(self, data, error):
        place = traceback.extract_tb(error.__traceback__)[-1]
        kind = f"{self._name}-{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
        if kind not in self._finds:
            self._finds.add(kind)
            (self._folder / kind).write_bytes(data)
            print(f"find: {self._folder / kind}\n{''.join(traceback.format_exception(error))[-2000:]}", flush=True)

    def _end(self):
        from tests.fuzz.target import scratch_folder

        counts = f"{self._executions:,} executions, {self._understood:,} understood, {len(self._finds)} finds"
        print(f"{self._name}: {counts}", flush=True)
        shutil.rmtree(scratch_folder())
        os._exit(bool(self._finds))  # libFuzzer never returns, and takes an exception for a crash


def fuzz(name, seconds, folder):
    try:
        import atheris
    except ImportError:
        sys.exit('fuzzing needs atheris: pip install -e ".[fuzz]"')
    with atheris.instrument_imports(include=["fieldcan", "oilgate"]):
        target = load_target(name)
        for seed in target.seeds:  # much is imported on first use
            target.run(seed)
    corpus = folder / f"corpus-{name}"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)

    def mutate(data, max_bytes, seed):
        rng = random.Random(seed)
        if rng.random() < 0.3:  # or inputs that are refused at once would crowd out the others
            data = target.mutate(rng.choice(target.seeds), rng)
        return (target.mutate(data, rng) if rng.random() < 0.6 else atheris.Mutate(data, max_bytes))[:max_bytes]

    limits = [f"-max_len={MAX_INPUT_BYTES}", f"-timeout={HANG_S}", f"-rss_limit_mb={MAX_MEMORY_MB}"]
    options = [sys.argv[0], str(corpus), f"-artifact_prefix={folder / name}-", "-verbosity=0", *limits]
    atheris.Setup(options, Run(name, target, seconds, folder).try_input, custom_mutator=mutate)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("--seconds", type=float, default=120)
    default_folder = Path(tempfile.gettempdir(), "oilgate-fuzz")
    parser.add_argument("--folder", type=Path, default=default_folder, help="for finds, and inputs to go on from")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run this one input, without atheris")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("error", RuntimeWarning)  # numpy's overflows would reach the user's terminal
    if arguments.replay:
        print("understood" if load_target(arguments.name).run(arguments.replay.read_bytes()) else "refused")
    else:
        fuzz(arguments.name, arguments.seconds, arguments.folder)


main()
