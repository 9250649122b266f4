"""The record of each run, from which its study can be rebuilt without any of its files."""

import hashlib
import json
import os
import platform
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from sweep.errors import InputError
from sweep.models import load_model
from sweep.models.base import Reference
from sweep.store.files import FORMAT, PARQUET_ERRORS, Folder, read_table, write_atomically, write_table
from sweep.study.data import DataFiles, Samples
from sweep.study.study import Study

PACKAGES = (
    "gradostat-sweep",
    "numpy",
    "scipy",
    "numba",
    "clarabel",
    "qoco",
    "cvxpy",
    "pyscipopt",
    "mosek",
    "casadi",
    "ray",
)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def _data_digests(study: Study) -> dict[str, str]:
    return {request: samples.digest for request, samples in study.files.read.items()}


def fingerprint(study: Study) -> str:
    """The same for runs of the same cases. The study's blocks must have been read, and with them its data."""
    deciding = {key: value for key, value in study.document.items() if key not in ("name", "output")}
    text = json.dumps(
        [study.schema.revision, deciding, sorted(_data_digests(study).values())], sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass
class Run:
    run: int
    name: str
    study_file: str
    study: dict[str, Any]
    fingerprint: str
    cases: int  # in the study
    data: dict[str, str]  # how each data column was asked for, and its file in runs/data
    axes: list[str]  # the study's own columns
    model: str
    sources: dict[str, str]  # of a user's model
    source_folder: str
    shard: list[int] | None = None
    format: int = FORMAT
    started: str = field(default_factory=now)
    finished: str | None = None
    host: str = field(default_factory=platform.node)
    platform: str = field(default_factory=platform.platform)
    versions: dict[str, str] = field(default_factory=_versions)

    @staticmethod
    def of(study: Study, number: int, cases: int, shard: tuple[int, int] | None) -> "Run":
        reference = study.model.reference
        return Run(
            run=number,
            name=study.name,
            study_file=os.path.abspath(study.path),
            study=study.document,
            fingerprint=fingerprint(study),
            cases=cases,
            data=_data_digests(study),
            axes=list(study.columns),
            model=reference.name,
            sources=dict(reference.sources),
            source_folder=reference.root,
            shard=list(shard) if shard else None,
        )

    def save(self, folder: Folder) -> None:
        text = json.dumps(asdict(self), indent=1)
        write_atomically(folder.of_run(self.run, ".json"), lambda file: file.write(text.encode()))

    def rebuild_study(self, folder: Folder) -> Study:
        """For a user's model this runs the source that is stored here."""
        path = Path(self.study_file)
        files = DataFiles(path.parent)
        for request, digest in self.data.items():
            copy = folder.data / f"{digest}.parquet"
            try:
                table = read_table(copy)
            except PARQUET_ERRORS:
                raise InputError(
                    f"{copy} is missing or damaged. Run its study again to restore it."
                ) from None
            files.kept[request] = Samples(digest, table["time"].to_numpy(), table["value"].to_numpy())
        reference = Reference(self.model, tuple(sorted(self.sources.items())), self.source_folder)
        return Study(path, {**self.study, "name": self.name}, {}, files, lambda *_: load_model(reference))


def save_data(folder: Folder, study: Study) -> None:
    for samples in study.files.read.values():
        table = pa.table({"time": samples.times, "value": samples.values})
        write_table(folder.data / f"{samples.digest}.parquet", table)


def read_runs(folder: Folder) -> list[Run]:
    """Oldest first."""
    runs = []
    for number in folder.run_numbers():
        path = folder.of_run(number, ".json")
        try:
            record = json.loads(path.read_bytes())
            folder.require_format(int(record["format"]))
            runs.append(Run(**{f.name: record[f.name] for f in fields(Run) if f.name in record}))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} cannot be read ({error}). Restore it, or delete it: its rows stay, "
                "but can no longer be traced to their study."
            ) from None
    return runs


def run_lock(folder: Folder, run: int) -> FileLock:
    """Held for as long as the run's process lives, however it ends."""
    return FileLock(folder.of_run(run, ".lock"), blocking=False, thread_local=False)


def is_live(folder: Folder, run: Run) -> bool:
    if run.finished or not folder.of_run(run.run, ".lock").exists():
        return False
    try:
        with run_lock(folder, run.run):
            return False
    except Timeout:
        return True
    except OSError:  # a folder that we may only read
        return False
