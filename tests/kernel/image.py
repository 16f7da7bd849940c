"""Debian's kernel, and an initramfs that runs a command of the host under it."""

import hashlib
import lzma
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import ROOT, program

CACHE = ROOT / "build" / "kernel"
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "vcan", "can_raw", "can_j1939", "slcan", "kvaser_pci", "sch_tbf")

# Nothing is mounted over /tmp, /run or /home: the checkout or its Python may be there.
INIT = """#!/busybox sh
set -e
for module in /modules/*; do /busybox insmod "$module"; done
options=trans=virtio,version=9p2000.L,msize=512000,cache=loose
/busybox mount -t 9p -o ro,$options host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs devtmpfs /host/dev
/busybox mkdir /host/dev/pts /host/dev/shm
/busybox mount -t devpts devpts /host/dev/pts
/busybox mount -t tmpfs tmpfs /host/dev/shm
/busybox ip link set lo up
/busybox chroot /host {command} || true
/busybox poweroff -f
"""


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def kernel_folder():
    """Holds `vmlinuz`, and `modules` whose names sort in the order of loading. Fetched once per kernel release."""
    if platform.machine() != "x86_64":
        unavailable("the guest runs the host's programs, so the host must be x86-64")
    depends = subprocess.run([program("apt-cache"), "depends", "linux-image-amd64"], capture_output=True, text=True)
    if not (package := re.search(r"Depends: (linux-image-\S+)", depends.stdout)):
        unavailable("apt does not know linux-image-amd64; this needs Debian, after apt-get update")
    folder = CACHE / f"{package[1]}-{hashlib.sha256(repr(MODULES).encode()).hexdigest()[:8]}"
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            _fetch(package[1], Path(scratch)).rename(folder)
    return folder


def _fetch(package, scratch):
    download = subprocess.run([program("apt-get"), "download", package], cwd=scratch, capture_output=True, text=True)
    if download.returncode:
        unavailable(f"cannot download {package}; try apt-get update: {download.stderr.strip()}")
    unpacked, kept = scratch / "unpacked", scratch / "kept"
    subprocess.run([program("dpkg-deb"), "-x", next(scratch.glob("*.deb")), unpacked], check=True)
    (kept / "modules").mkdir(parents=True)
    shutil.copy(next(unpacked.rglob("vmlinuz*")), kept / "vmlinuz")
    for number, (name, code) in enumerate(_with_dependencies(unpacked).items()):
        (kept / "modules" / f"{number:02}-{name}.ko").write_bytes(code)
    return kept


def _with_dependencies(unpacked):
    paths = {path.name.split(".")[0].replace("-", "_"): path for path in unpacked.rglob("*.ko*")}
    built_in = next(unpacked.rglob("modules.builtin")).read_text().replace("-", "_")
    ordered = {}

    def add(name):
        if name in ordered or f"/{name}.ko" in built_in:
            return
        code = paths[name].read_bytes()
        code = lzma.decompress(code) if paths[name].suffix == ".xz" else code
        for needed in re.findall(r"[^,]+", re.search(rb"\0depends=([^\0]*)", code)[1].decode()):
            add(needed.replace("-", "_"))
        ordered[name] = code

    for name in MODULES:
        add(name)
    return ordered


def build_initramfs(kernel, command, scratch):
    busybox, cpio = Path(program("busybox")), program("cpio")
    if b"/ld-" in busybox.read_bytes()[:4096]:
        unavailable(f"{busybox} needs shared libraries; install busybox-static")
    tree = scratch / "initramfs"
    (tree / "host").mkdir(parents=True)
    shutil.copy(busybox, tree / "busybox")
    shutil.copytree(kernel / "modules", tree / "modules")
    (tree / "init").write_text(INIT.format(command=shlex.join(map(str, command))))
    (tree / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    archive = scratch / "initramfs.cpio"
    subprocess.run(
        [cpio, "--quiet", "-o", "-H", "newc", "-R", "0:0", "-O", archive], input=names.encode(), cwd=tree, check=True
    )
    return archive
