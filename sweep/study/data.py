"""The columns of data files that a study uses, read once and known by their contents."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Samples:
    digest: str  # of the file's contents and of how it was read
    times: np.ndarray
    values: np.ndarray


@dataclass
class DataFiles:
    """`read` has what the study has asked for. `kept`, from a results folder, stands in for the files."""

    folder: Path
    read: dict[str, Samples] = field(default_factory=dict)
    kept: dict[str, Samples] = field(default_factory=dict)

    def fork(self) -> "DataFiles":
        return DataFiles(self.folder, kept=self.kept | self.read)

    def samples(self, file: str, **how: Any) -> Samples:
        how = {name: value for name, value in sorted(how.items()) if value is not None}
        request = json.dumps({"file": file, **how})
        if request in self.kept:
            self.read[request] = self.kept[request]
        elif request not in self.read:
            from sweep.study.tables import read_series

            path = self.folder / file
            times, values = read_series(path, **how)
            with path.open("rb") as contents:
                digest = hashlib.file_digest(contents, "sha256")
            digest.update(json.dumps(how).encode())
            self.read[request] = Samples(digest.hexdigest()[:32], times, values)
        return self.read[request]
