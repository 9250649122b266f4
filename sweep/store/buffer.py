"""Rows on their way to disk. A thread writes them, so that nothing the driver waits for can delay them."""

import threading
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from filelock import Timeout

from sweep.store.files import Folder
from sweep.store.layout import HAS_TRAJECTORY, ID, RUN, Layout
from sweep.store.parts import Warn, draft_part, merge_small

FLUSH_SECONDS = 2.0
FLUSH_BYTES = 64_000_000
PARTS_BEFORE_MERGING = 32


class Buffer:
    def __init__(self, folder: Folder, layout: Layout, run: int, warn: Warn) -> None:
        self._folder, self._layout, self._run, self._warn = folder, layout, run, warn
        self._waiting: list[tuple[pa.Table, pa.Table | None]] = []  # only `flush` removes any
        self._bytes = 0
        self._small_parts: dict[Path, list[Path]] = {folder.trajectories: [], folder.cases: []}
        self._writing, self._closed = threading.Lock(), threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._flush_regularly, daemon=True)
        self._thread.start()

    def add(self, rows: pa.Table, trajectories: pa.Table | None = None) -> None:
        if len(rows):
            self._waiting.append((rows, trajectories))
            self._bytes += rows.nbytes + (trajectories.nbytes if trajectories else 0)
        if self._bytes >= FLUSH_BYTES:
            self.flush()

    def check(self) -> None:
        """Raise what stopped the thread, such as a full disk."""
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self.flush()

    def _flush_regularly(self) -> None:
        try:
            while not self._closed.wait(FLUSH_SECONDS):
                self.flush()
        except Exception as error:
            self._failure = error

    def flush(self) -> None:
        with self._writing:
            if not (taken := self._waiting[:]):
                return
            self._bytes = 0
            rows = pa.concat_tables(rows for rows, _ in taken)
            owners = pa.array([], ID.type)
            # Trajectories go first, so that a stored case always has its own.
            if tables := [table for _, table in taken if table]:
                trajectories = self._with_run(pa.concat_tables(tables))
                self._write(self._folder.trajectories, trajectories)
                owners = trajectories[ID.name].unique()
            rows = rows.append_column(HAS_TRAJECTORY, pc.is_in(rows[ID.name], owners))
            self._write(self._folder.cases, self._layout.conform(self._with_run(rows)))
            del self._waiting[: len(taken)]
            self._merge()

    def _with_run(self, table: pa.Table) -> pa.Table:
        return table.append_column(RUN, pa.repeat(self._run, len(table))).combine_chunks()

    def _write(self, directory: Path, table: pa.Table) -> None:
        if (path := draft_part(directory, table).publish()) not in self._small_parts[directory]:
            self._small_parts[directory].append(path)

    def _merge(self) -> None:
        for directory, small in self._small_parts.items():
            if len(small) >= PARTS_BEFORE_MERGING:
                with suppress(Timeout), self._folder.exclusive(blocking=False):
                    self._small_parts[directory] = merge_small(self._folder, small, self._warn)
