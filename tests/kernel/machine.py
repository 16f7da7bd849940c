"""The guest, seen from the host: QEMU, with a second pytest inside that runs a test whenever it is told to."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.kernel.forked import IN_GUEST
from tests.kernel.image import build_initramfs, kernel_folder
from tests.support import ROOT, program

_GUEST_PROGRAMS = ("ip", "tc", "candump", "cansend", "cangen", "j1939acd")


def _guest_command():
    folders = dict.fromkeys(str(Path(program(name)).parent) for name in _GUEST_PROGRAMS)
    return [
        *(program("env"), "-C", ROOT, f"{IN_GUEST}=1", f"PATH={os.pathsep.join(folders)}", "LANG=C.UTF-8"),
        *("TMPDIR=/dev/shm", "HOME=/dev/shm", "PYTHONDONTWRITEBYTECODE=1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1"),
        *(sys.executable, "-m", "pytest", "-q", "-m", "kernel", "--tb=short", "tests/kernel"),
        *("-p", "tests.kernel.forked", "-p", "pytest_timeout", "-p", "no:cacheprovider"),
        *("--color=no", "-W", "ignore::pytest.PytestConfigWarning"),
    ]


def _qemu_options(kernel, initramfs, console):
    return [
        *("-accel", "tcg", "-nic", "none", "-nodefaults", "-no-reboot", "-display", "none", "-m", "1024"),
        *("-cpu", "Nehalem"),  # the oldest that numpy runs on
        # While the guest computes, its clock counts instructions, 1 ns each. So the timeouts of CANopen and J1939,
        # ours and the kernel's, hold however slow or busy the host is.
        *("-icount", "shift=0"),
        *(
            "-kernel",
            kernel,
            "-initrd",
            initramfs,
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests",
        ),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        *("-serial", f"file:{console}", "-chardev", "stdio,id=orders,signal=off", "-serial", "chardev:orders"),
        # Two SJA1000 cards, can0 and can1, on a wire that exists only inside QEMU.
        *("-object", "can-bus,id=wire", "-device", "kvaser_pci,canbus=wire", "-device", "kvaser_pci,canbus=wire"),
    ]


class Machine:
    """Boots at the first test, and again only after a test that hung or crashed the guest."""

    def __init__(self):
        self._qemu = self._scratch = self._boot_failure = None

    def run(self, test_id, next_id):
        """What the guest reports of one test: a list of `failures`, and its `output`."""
        if self._boot_failure:
            raise self._boot_failure
        if self._qemu is None:
            self._boot()
        self._qemu.stdin.write(json.dumps([test_id, next_id]).encode() + b"\n")
        return self._answer()

    def close(self):
        if self._qemu is not None:
            self._qemu.kill()
            self._qemu.communicate()
        if self._scratch is not None:
            self._scratch.cleanup()
        self._qemu = self._scratch = None

    def _boot(self):
        try:
            qemu, command, kernel = program("qemu-system-x86_64"), _guest_command(), kernel_folder()
            for package in ("stack", "gateway"):  # the guest is slow at it, and cannot keep the result
                compileall.compile_dir(ROOT / package, quiet=2)
            self._scratch = tempfile.TemporaryDirectory(prefix="oilgate-kernel-")
            scratch = Path(self._scratch.name)
            self._console = scratch / "console"
            options = _qemu_options(kernel / "vmlinuz", build_initramfs(kernel, command, scratch), self._console)
            with self._console.open("ab") as errors:
                self._qemu = subprocess.Popen(
                    [qemu, *options], bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
                )
            self._answer()
        except (Exception, pytest.fail.Exception, pytest.skip.Exception) as failure:
            self._boot_failure = failure
            raise

    def _answer(self):
        try:
            line = self._qemu.stdout.readline()
        except pytest.fail.Exception as timeout:
            self._give_up(str(timeout))
        if not line.endswith(b"\n"):
            self._give_up("the guest has ended")
        return json.loads(line)

    def _give_up(self, reason):
        console = self._console.read_text(errors="replace")
        self.close()
        pytest.fail(f"{reason}; its console:\n{console}", pytrace=False)
