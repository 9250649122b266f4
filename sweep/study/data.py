"""The columns of data files that a study uses, read once and known by their contents."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

_DAMAGE = ("damage_before", "damage_after")


@dataclass(frozen=True)
class Samples:
    """The undamaged rows of a column around time 0."""

    digest: str  # of the file's contents and of how it was read
    times: np.ndarray
    values: np.ndarray
    damage_before: str = ""  # the message for a damaged row that comes before these, if the file has one
    damage_after: str = ""

    def as_table(self) -> pa.Table:
        """The copy in a results folder. A message stands in the first row of its column."""
        columns = {"time": self.times, "value": self.values}
        rest = pa.nulls(len(self.times) - 1, pa.string())
        damage = {name: pa.chunked_array([[text], rest]) for name in _DAMAGE if (text := getattr(self, name))}
        return pa.table(columns | damage)

    @staticmethod
    def from_table(digest: str, table: pa.Table) -> "Samples":
        damage = {name: table[name][0].as_py() for name in _DAMAGE if name in table.column_names}
        return Samples(digest, table["time"].to_numpy(), table["value"].to_numpy(), **damage)


@dataclass
class DataFiles:
    """`read` has what the study has asked for. `kept`, from a results folder, stands in for the files."""

    folder: Path
    read: dict[str, Samples] = field(default_factory=dict)
    kept: dict[str, Samples] = field(default_factory=dict)
    _requests: dict[str, str] = field(default_factory=dict)  # from what was asked for, to its key in `read`

    def fork(self) -> "DataFiles":
        return DataFiles(self.folder, kept=self.kept | self.read)

    def samples(self, file: str, **how: Any) -> Samples:
        """Without a `time_column`, the request counts as one for column 1 if that is where the times are found."""
        how = {name: value for name, value in how.items() if value is not None}
        asked, usual = _request(file, how), _request(file, {"time_column": 1} | how)
        if asked in self._requests:
            return self.read[self._requests[asked]]
        request = next((known for known in (asked, usual) if known in self.kept), None)
        if request:
            self.read[request] = self.kept[request]
        else:
            samples, time_column = _read(self.folder / file, how)
            request = usual if time_column == 1 else asked
            self.read.setdefault(request, samples)
        self._requests[asked] = request
        return self.read[request]


def _request(file: str, how: dict[str, Any]) -> str:
    return json.dumps({"file": file, **dict(sorted(how.items()))})


def _read(path: Path, how: dict[str, Any]) -> tuple[Samples, int]:
    """The samples, and the column of their times. The digest is of the very bytes that were parsed."""
    from sweep.study.tables.files import read_bytes
    from sweep.study.tables.series import parse_series

    data = read_bytes(path)
    times, values, damage_before, damage_after, time_column = parse_series(path, data, **how)
    digest = hashlib.sha256(data)
    digest.update(json.dumps({"time_column": time_column} | how, sort_keys=True).encode())
    return Samples(digest.hexdigest()[:32], times, values, damage_before, damage_after), time_column
