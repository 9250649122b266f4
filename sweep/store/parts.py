"""The Parquet files of cases and trajectories. Each is named by a hash of its bytes, so any damage shows."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sweep.store.files import FORMAT_KEY, Draft, Folder, decode, encode, read_table

SMALL_BYTES = 250_000  # parts are merged until they pass this size

Warn = Callable[[str], None]


def _name(contents: bytes | pa.Buffer) -> str:
    return f"part-{hashlib.sha256(contents).hexdigest()[:20]}.parquet"


def parts(directory: Path) -> list[Path]:
    """Only files that a run wrote: a user's own are never merged or removed."""
    return sorted(p for p in directory.glob("part-*.parquet") if re.fullmatch(r"part-[0-9a-f]{20}", p.stem))


def draft_part(directory: Path, table: pa.Table) -> Draft:
    return draft_encoded(directory, encode(table))


def draft_encoded(directory: Path, contents: bytes | pa.Buffer) -> Draft:
    return Draft(directory / _name(contents), contents)


def intact_parts(
    folder: Folder, paths: Iterable[Path], warn: Warn, repair: bool
) -> Iterator[tuple[Path, pq.ParquetFile]]:
    """The parts whose bytes match their names. With `repair` the others move to damaged/; else they are skipped."""
    for path in paths:
        try:
            contents = path.read_bytes()
        except FileNotFoundError:
            continue  # merged by a live run
        if _name(contents) == path.name:
            file = decode(contents)
            folder.require_format(int(file.schema_arrow.metadata[FORMAT_KEY]))
            yield path, file
        elif repair:
            warn(f"{path} is damaged. It is now {folder.set_aside(path)}, and its cases count as missing.")
        else:
            warn(f"{path} is damaged and left out. Run the study again to restore its cases.")


def replace_parts(old: Iterable[Path], new: Iterable[Draft]) -> list[Path]:
    """A crash in between leaves a case twice, never lost, and the next tidying removes one."""
    published = [draft.publish() for draft in new]
    for path in set(old) - set(published):
        path.unlink()
    return published


def merge_small(folder: Folder, paths: Iterable[Path], warn: Warn) -> list[Path]:
    """The parts must have one schema. Returns those that are small afterwards."""
    groups: list[list[Path]] = [[]]
    size = 0
    for path, _ in intact_parts(folder, filter(is_small, paths), warn, repair=True):
        if size >= SMALL_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(path)
        size += path.stat().st_size
    left: list[Path] = []
    for group in groups:
        if len(group) > 1:
            table = pa.concat_tables(map(read_table, group)).combine_chunks()
            group = replace_parts(group, [draft_part(group[0].parent, table)])
        left += filter(is_small, group)
    return left


def is_small(path: Path) -> bool:
    return path.exists() and path.stat().st_size < SMALL_BYTES
