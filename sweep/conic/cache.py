"""Where compiled kernels are kept, so that they are compiled once for all processes."""

import hashlib
import os
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def kernel_folder() -> Path:
    """A folder named after all that the machine code depends on.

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
        # Kernels are code, so a shared, guessable folder will not do. Workers inherit the variable.
        os.environ["SWEEP_CACHE"] = tempfile.mkdtemp(prefix="sweep-")
        folder = Path(os.environ["SWEEP_CACHE"]) / name
        folder.mkdir()
    return folder
