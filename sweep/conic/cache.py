"""Where compiled kernels are kept, so that they are compiled once for all processes."""

import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def kernel_folder() -> Path:
    """A folder whose name is a hash of everything that the machine code depends on.

    Numba alone would miss a change to a function that a kernel calls from another file.
    """
    from llvmlite.binding import get_host_cpu_features

    target = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    sources = [(str(path), path.stat().st_mtime_ns) for path in sorted(Path(__file__).parent.rglob("*.py"))]
    facts = (sys.version, version("numba"), get_host_cpu_features().flatten(), target, sources)
    name = "kernels-" + hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sweep"
    folder = Path(os.environ.get("SWEEP_CACHE") or usual) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        os.environ["SWEEP_CACHE"] = str(_private_folder())  # workers inherit the variable
        folder = Path(os.environ["SWEEP_CACHE"]) / name
        folder.mkdir(exist_ok=True)
    return folder


def _private_folder() -> Path:
    """A temporary folder that only this user can write, because kernels are executable code.

    The name is fixed, so that later runs find it. If that folder is not private, a new one is made instead.
    """
    with suppress(OSError, AttributeError):  # Windows has no user ids
        folder = Path(tempfile.gettempdir(), f"sweep-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and found.st_mode & 0o777 == 0o700:
            return folder
    return Path(tempfile.mkdtemp(prefix="sweep-"))
