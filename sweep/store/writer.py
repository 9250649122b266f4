"""One run's hold on a results folder."""

import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from sweep.errors import InputError
from sweep.store.files import Folder, new_part, read_table, write_table
from sweep.store.index import as_ids
from sweep.store.layout import RUN, Layout
from sweep.store.runs import Run, fingerprint, is_live, now, read_runs, run_lock, save_data
from sweep.store.stock import Stock
from sweep.store.tidy import Warn, merge_small, tidy
from sweep.study.study import Study

FLUSH_SECONDS = 2.0
FLUSH_BYTES = 64_000_000
PARTS_BEFORE_MERGING = 32
SUPERSEDED = ".superseded.parquet"


class Writer:
    """Use it in a `with` block: leaving, for any reason, saves what is buffered."""

    def __init__(
        self, folder: Folder, study: Study, cases: int, shard: tuple[int, int] | None, warn: Warn
    ) -> None:
        self.folder, self._warn = folder, warn
        self._buffers: dict[Path, list[pa.Table]] = {folder.trajectories: [], folder.cases: []}
        self._small_parts: dict[Path, list[Path]] = {directory: [] for directory in self._buffers}
        self._buffered_bytes, self._last_flush = 0, time.monotonic()
        read_runs(folder)  # a newer format is refused before anything is written
        try:
            folder.runs.mkdir(parents=True, exist_ok=True)
            with folder.exclusive():
                self._begin(study, cases, shard)
        except OSError as error:
            reason = error.strerror or str(error).partition(". Stored")[0]
            raise InputError(
                f"{folder.path}: cannot keep results here ({reason}). Choose another --out."
            ) from None

    def _begin(self, study: Study, cases: int, shard: tuple[int, int] | None) -> None:
        folder, runs = self.folder, read_runs(self.folder)
        live = [run for run in runs if is_live(folder, run)]
        for other in live:
            is_partner = shard and other.shard and other.shard[1] == shard[1] and other.shard[0] != shard[0]
            if not is_partner or other.fingerprint != fingerprint(study):
                raise InputError(
                    f"{folder.path}: another run (on {other.host}, since {other.started}) is writing here. Wait for "
                    "it or choose another --out. Only different shards of one study can share a folder."
                )
        if (
            runs
            and (model := runs[-1].model).rpartition(":")[2] != study.model.reference.name.rpartition(":")[2]
        ):
            raise InputError(f"{folder.path}: holds results of the model {model}. Choose another --out.")
        self.stock = Stock.read(folder, study, runs, self._warn, mend=True)
        last = max(
            [0, *(run.run for run in runs), *self.stock.index.rows["run"].max(initial=0, keepdims=True)]
        )
        self.record = Run.of(study, int(last) + 1, cases, shard)
        save_data(folder, study)
        versions = {self.record.fingerprint: study}
        with_rows = set(np.unique(self.stock.index.rows["run"]).tolist())
        for run in runs:
            if run.run in with_rows and run.fingerprint not in versions:
                versions[run.fingerprint] = run.rebuild_study(folder)
        self._versions = versions
        self.layout = self._layout([*runs, self.record])
        self._superseded = self._find_superseded(study, runs)
        self._save_superseded()
        was_cut_short = any(run.finished is None for run in runs[-1:])
        schemas = [schema for _, schema in self.stock.index.files]
        if not live and (was_cut_short or not schemas or not all(map(self.layout.schema.equals, schemas))):
            tidy(folder, self.layout, self.record.run, self._warn)
        self._lock = run_lock(folder, self.record.run)
        self._lock.acquire()
        self.record.save(folder)

    def _layout(self, runs: list[Run]) -> Layout:
        layout = Layout(
            {r.run: self._versions[r.fingerprint] for r in runs if r.fingerprint in self._versions}
        )
        for _, schema in self.stock.index.files:
            layout.keep_columns_of(schema)
        return layout

    def _find_superseded(self, study: Study, runs: list[Run]) -> np.ndarray:
        """The stored cases that are not this study's."""
        rows = self.stock.index.rows
        same = [run.run for run in runs if run.fingerprint == self.record.fingerprint]
        if runs and runs[-1].run in same:
            path = self.folder.of_run(runs[-1].run, SUPERSEDED)
            return as_ids(read_table(path)["case_id"] if path.exists() else [])
        is_foreign = ~np.isin(rows["run"], same)
        for block in study.blocks() if is_foreign.any() else ():
            is_foreign[self.stock.index.find(as_ids(block.ids))[1]] = False
        return rows["id"][is_foreign]

    def _save_superseded(self) -> None:
        path = self.folder.of_run(self.record.run, SUPERSEDED)
        if len(self._superseded):
            write_table(path, pa.table({"case_id": pa.array(self._superseded).cast(pa.string())}))
        else:
            path.unlink(missing_ok=True)

    def adopt(self, ids: np.ndarray) -> None:
        """Count cases off the study's grid as its own, even if an earlier version stored them."""
        if (is_adopted := np.isin(self._superseded, ids)).any():
            self._superseded = self._superseded[~is_adopted]
            self._save_superseded()

    def add(self, rows: pa.Table, trajectories: pa.Table | None = None) -> None:
        for directory, table in ((self.folder.trajectories, trajectories), (self.folder.cases, rows)):
            if table is not None and len(table):
                self._buffers[directory].append(
                    table.append_column(RUN, pa.repeat(self.record.run, len(table)))
                )
                self._buffered_bytes += table.nbytes

    def flush_if_due(self) -> None:
        if time.monotonic() - self._last_flush >= FLUSH_SECONDS or self._buffered_bytes >= FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Trajectories go first, so that a stored case always has its own."""
        for directory, tables in self._buffers.items():
            if not tables:
                continue
            table, path = pa.concat_tables(tables).combine_chunks(), new_part(directory, self.record.run)
            write_table(path, self.layout.conform(table) if directory == self.folder.cases else table)
            tables.clear()
            self._small_parts[directory].append(path)
        self._buffered_bytes, self._last_flush = 0, time.monotonic()
        for directory, small in self._small_parts.items():
            if len(small) >= PARTS_BEFORE_MERGING:
                with self.folder.exclusive():
                    self._small_parts[directory] = merge_small(filter(Path.exists, small), self.record.run)

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self.flush()
            if kind is None or issubclass(kind, KeyboardInterrupt):
                self._finish()
        finally:
            self._lock.release()

    def _finish(self) -> None:
        folder = self.folder
        with folder.exclusive():
            runs = read_runs(folder)
            if not any(is_live(folder, run) for run in runs if run.run != self.record.run):
                tidy(folder, self._layout(runs), self.record.run, self._warn)
            self.record.finished = now()
            self.record.save(folder)
            self._lock.release()
            folder.of_run(self.record.run, ".lock").unlink(missing_ok=True)
