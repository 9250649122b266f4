"""Keep a folder's parts sound, few, of one schema, and with each case once.

A new file is always on disk before the ones it replaces are removed. A crash in between leaves a case twice,
never lost, and the next tidying mends that.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.store.files import (
    PARQUET_ERRORS,
    UNFINISHED,
    Folder,
    format_of,
    new_part,
    parts,
    read_table,
    write_table,
)
from sweep.store.index import Index, as_ids
from sweep.store.layout import Layout

SMALL_BYTES = 4_000_000  # parts are merged until they pass this size

Warn = Callable[[str], None]


def read_index(folder: Folder, warn: Warn, mend: bool = True) -> Index:
    """Reads every part whole, which finds any damage."""
    files: list[tuple[Path, pa.Schema]] = []
    tables: list[np.ndarray] = []
    for path in parts(folder.cases):
        if (table := _read_if_sound(folder, path, warn, mend)) is not None:
            files.append((path, table.schema))
            tables.append(Index.entries(table, len(tables)))
    return Index(files, np.concatenate([Index.empty_entries(), *tables]))


def _read_if_sound(folder: Folder, path: Path, warn: Warn, mend: bool) -> pa.Table | None:
    try:
        table = read_table(path)
        folder.require_format(format_of(table.schema))
        table.select(["case_id", "run"])
    except (*PARQUET_ERRORS, KeyError) as error:
        if not mend:
            return None
        if getattr(error, "errno", None) or isinstance(error, MemoryError):
            raise  # the system could not read it, which says nothing of the file
        aside = folder.damaged / f"{path.parent.name}-{path.name}.damaged"
        folder.damaged.mkdir(exist_ok=True)
        path.replace(aside)
        warn(
            f"{path} is damaged ({str(error).splitlines()[0]}). It is now {aside}, and its cases count as missing."
        )
        return None
    return table


def read_trajectory_owners(folder: Folder, warn: Warn, mend: bool = True) -> dict[Path, pa.Table]:
    """The pairs of case and run in each part."""
    owners = {}
    for path in parts(folder.trajectories):
        if (table := _read_if_sound(folder, path, warn, mend)) is not None:
            owners[path] = table.group_by(["case_id", "run"], use_threads=False).aggregate([])
    return owners


def tidy(folder: Folder, layout: Layout, run: int, warn: Warn) -> None:
    """Only while no other run is live."""
    for draft in folder.path.rglob(f".*{UNFINISHED}"):
        draft.unlink()
    index = read_index(folder, warn)
    for _, schema in index.files:
        layout.keep_columns_of(schema)
    for number, (path, schema) in enumerate(index.files):
        kept = index.kept_rows(number)
        if not kept.all() or not schema.equals(layout.schema):
            _replace(path, layout.conform(read_table(path).filter(kept)))
    seen: set[str] = set()
    for path, owners in read_trajectory_owners(folder, warn).items():
        ids = owners["case_id"].to_pylist()
        is_kept = (index.run_of(as_ids(ids)) == owners["run"].to_numpy()) & [name not in seen for name in ids]
        kept_owners = owners.filter(is_kept)
        seen.update(kept_owners["case_id"].to_pylist())
        if not is_kept.all():
            table = read_table(path)
            _replace(path, table.filter(pc.is_in(_owner_keys(table), _owner_keys(kept_owners))))
    for directory in (folder.cases, folder.trajectories):
        merge_small(parts(directory), run)
    if not parts(folder.cases):
        write_table(new_part(folder.cases, run), layout.schema.empty_table())


def _owner_keys(table: pa.Table) -> pa.Array:
    return pc.binary_join_element_wise(table["case_id"], table["run"].cast(pa.string()), " ").combine_chunks()


def _replace(path: Path, table: pa.Table) -> None:
    if len(table):
        write_table(path, table)
    else:
        path.unlink()


def merge_small(paths: Iterable[Path], run: int) -> list[Path]:
    """Returns the parts that are small afterwards."""
    groups: list[list[Path]] = [[]]
    size = 0
    for path in paths:
        if (own := path.stat().st_size) < SMALL_BYTES:
            if size >= SMALL_BYTES:
                groups.append([])
                size = 0
            groups[-1].append(path)
            size += own
    left = []
    for group in groups:
        if len(group) > 1:
            table = pa.concat_tables(map(read_table, group), promote_options="default")
            merged = new_part(group[0].parent, run)
            write_table(merged, table.combine_chunks())
            for path in group:
                path.unlink()
            group = [merged]
        left += [path for path in group if path.stat().st_size < SMALL_BYTES]
    return left
