"""The files of a results folder, each written whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from sweep.errors import InputError, StoreError

FORMAT = 1
FORMAT_KEY = b"sweep.format"
UNFINISHED = ".unfinished"
PARQUET_ERRORS = (pa.ArrowException, OSError, UnicodeDecodeError)


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def cases(self) -> Path:
        return self.path / "cases"

    @property
    def trajectories(self) -> Path:
        return self.path / "trajectories"

    @property
    def runs(self) -> Path:
        return self.path / "runs"

    @property
    def data(self) -> Path:
        return self.runs / "data"

    @property
    def damaged(self) -> Path:
        return self.path / "damaged"

    def of_run(self, run: int, suffix: str) -> Path:
        return self.runs / f"{run:04d}{suffix}"

    def run_numbers(self) -> list[int]:
        return sorted(int(path.stem) for path in self.runs.glob("*.json") if path.stem.isdecimal())

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Held while parts are removed, and while a run that begins reads them."""
        with FileLock(self.runs / "store.lock"):
            yield

    def require_format(self, found: int) -> None:
        if found > FORMAT:
            raise InputError(
                f"{self.path}: these results have format {found}, and this version of sweep reads up to "
                f"format {FORMAT}. Upgrade sweep, or choose another folder."
            )


def parts(directory: Path) -> list[Path]:
    """Only files that a run wrote: a user's own are never merged or removed."""
    return sorted(
        path for path in directory.glob("part-*.parquet") if re.fullmatch(r"part-\d+-\w+", path.stem)
    )


def new_part(directory: Path, run: int) -> Path:
    return directory / f"part-{run:04d}-{uuid.uuid4().hex[:12]}.parquet"


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    draft = path.with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        path.parent.mkdir(exist_ok=True)
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_directory(path.parent)
    except OSError as error:
        raise StoreError.at(path, error) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _sync_directory(directory: Path) -> None:
    """A new name must be on disk before the files that it replaces are removed."""
    if os.name == "posix":
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_table(path: Path, table: pa.Table) -> None:
    table = table.replace_schema_metadata({FORMAT_KEY: str(FORMAT)})
    write_atomically(
        path, lambda file: pq.write_table(table, file, compression="zstd", write_page_checksum=True)
    )


def read_table(path: Path) -> pa.Table:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read(use_threads=False)


def format_of(schema: pa.Schema) -> int:
    return int((schema.metadata or {}).get(FORMAT_KEY, FORMAT))
