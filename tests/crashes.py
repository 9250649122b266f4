"""Let a process seem to die in the middle of changing a folder."""

import itertools
from contextlib import contextmanager, suppress
from pathlib import Path


class Crash(BaseException):
    pass


@contextmanager
def crash_after(allowed, monkeypatch):
    """So many files are renamed or removed. Every later step fails, as in a dead process, and ends the block."""
    steps = itertools.count()

    def crashing(step):
        def attempt(*arguments, **options):
            if next(steps) >= allowed:
                raise Crash
            return step(*arguments, **options)

        return attempt

    with monkeypatch.context() as patch, suppress(Crash):
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, crashing(getattr(Path, name)))
        yield
