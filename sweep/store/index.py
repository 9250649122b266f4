"""Which cases a folder holds, in about forty bytes each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.models.base import ANSWERS
from sweep.store.files import Folder
from sweep.store.parts import Warn, parts, sound_parts
from sweep.study.identity import ID_BYTES

ID_TYPE = f"S{2 * ID_BYTES}"
_ENTRY = np.dtype(
    [("id", ID_TYPE), ("run", "i4"), ("file", "i4"), ("row", "i4")]
    + [(flag, "?") for flag in ("answered", "invalid", "optimal", "exact", "has_trajectory", "has_replay")]
)
_COLUMNS = ("case_id", "run", "status", "verdict", "has_trajectory", "replay_error")


def as_ids(ids: Sequence[str] | pa.ChunkedArray) -> np.ndarray:
    if isinstance(ids, pa.ChunkedArray):
        fixed = ids.combine_chunks().cast(pa.binary(2 * ID_BYTES))
        return np.frombuffer(fixed.buffers()[1] or b"", ID_TYPE, len(fixed), fixed.offset * 2 * ID_BYTES)
    return np.array(ids, ID_TYPE)


class Index:
    """`rows` has one entry for each case, sorted by id: its answer if it has one, and of equals the latest."""

    def __init__(self, files: list[tuple[Path, pa.Schema]], entries: np.ndarray) -> None:
        self.files, self.last_run = files, int(entries["run"].max(initial=0))
        self._file_rows = np.bincount(entries["file"], minlength=len(files))
        entries = entries[np.lexsort((entries["run"], entries["answered"], entries["id"]))]
        is_last = np.append(entries["id"][1:] != entries["id"][:-1], True)[: len(entries)]
        self.rows, self._dropped = entries[is_last], entries[~is_last]
        self._ids = np.ascontiguousarray(self.rows["id"])

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def read(folder: Folder, warn: Warn, mend: bool) -> "Index":
        files: list[tuple[Path, pa.Schema]] = []
        entries = [np.zeros(0, _ENTRY)]
        for path, file in sound_parts(folder, parts(folder.cases), warn, mend):
            columns = [name for name in _COLUMNS if name in file.schema_arrow.names]
            entries.append(Index._entries(file.read(columns, use_threads=False), len(files)))
            files.append((path, file.schema_arrow))
        return Index(files, np.concatenate(entries))

    @staticmethod
    def _entries(table: pa.Table, file: int) -> np.ndarray:
        def among(column: str, *values: str) -> np.ndarray:
            return pc.is_in(table[column], pa.array(values)).to_numpy()

        entries = np.zeros(len(table), _ENTRY)
        entries["id"], entries["run"] = as_ids(table["case_id"]), table["run"].to_numpy()
        entries["file"], entries["row"] = file, np.arange(len(table))
        entries["answered"] = among("status", *ANSWERS)
        entries["invalid"], entries["optimal"] = among("status", "invalid"), among("status", "optimal")
        entries["has_trajectory"] = table["has_trajectory"].to_numpy()
        if "replay_error" in table.column_names:
            entries["has_replay"] = pc.is_valid(table["replay_error"]).to_numpy()
        if "verdict" in table.column_names and table["verdict"].type == pa.string():
            entries["exact"] = among("verdict", "exact")
        return entries

    def find(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which ids are stored, and the places in `rows` of those that are."""
        if not len(self):
            return np.zeros(len(ids), bool), np.zeros(0, int)
        place = np.minimum(np.searchsorted(self._ids, ids), len(self) - 1)
        is_stored = self._ids[place] == ids
        return is_stored, place[is_stored]

    def run_of(self, ids: np.ndarray) -> np.ndarray:
        is_stored, places = self.find(ids)
        runs = np.full(len(ids), -1)
        runs[is_stored] = self.rows["run"][places]
        return runs

    def kept_rows(self, file: int) -> np.ndarray:
        kept = np.ones(self._file_rows[file], bool)
        kept[self._dropped["row"][self._dropped["file"] == file]] = False
        return kept
