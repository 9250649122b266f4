"""Which cases a folder holds, in about forty bytes each."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sweep.models.base import ANSWERS, BatchModel
from sweep.models.outputs import result_column
from sweep.store.files import Folder
from sweep.store.layout import HAS_TRAJECTORY, ID, OUTCOME, RUN, result_schema
from sweep.store.parts import Warn, intact_parts, parts
from sweep.store.places import Place
from sweep.study.identity import ID_BYTES
from sweep.study.outputs import OptionalOutput

ID_TYPE = f"S{2 * ID_BYTES}"
_OWN_COLUMNS = (ID.name, RUN.name, "status", HAS_TRAJECTORY.name)


def _entry_type(outputs: int) -> np.dtype:
    """`held` is the rank of the level that a row holds of each optional output.

    `applies` has a bit for each rank of each output. It is set if asking for that level adds anything to the row.
    """
    fields: list[tuple] = [("id", ID_TYPE), ("run", "i4"), ("file", "i4"), ("row", "i4")]
    fields += [(flag, "?") for flag in ("answered", "invalid", "has_trajectory")]
    return np.dtype([*fields, ("held", "u1", (outputs,)), ("applies", "u1", (outputs,))])


def as_ids(ids: Sequence[str] | pa.ChunkedArray) -> np.ndarray:
    if isinstance(ids, pa.ChunkedArray):
        fixed = ids.combine_chunks().cast(pa.binary(2 * ID_BYTES))
        return np.frombuffer(fixed.buffers()[1] or b"", ID_TYPE, len(fixed), fixed.offset * 2 * ID_BYTES)
    return np.array(ids, ID_TYPE)


def _read_results(file: pq.ParquetFile, schema: pa.Schema) -> pa.Table:
    """The wanted columns under the model's names for them, with nulls for those that the file lacks."""
    names = file.schema_arrow.names
    stored = [result_column(name, names) for name in schema.names]
    table = file.read([name for name in stored if name], use_threads=False)
    columns = [table[name] if name else pa.nulls(len(table), f.type) for name, f in zip(stored, schema, strict=True)]
    return pa.table(columns, names=schema.names)


def _entries(table: pa.Table, file: int, outputs: Sequence[OptionalOutput]) -> np.ndarray:
    entries = np.zeros(len(table), _entry_type(len(outputs)))
    if not len(table):
        return entries
    entries["id"], entries["run"] = as_ids(table[ID.name]), table[RUN.name].to_numpy()
    entries["file"], entries["row"] = file, np.arange(len(table))
    entries["answered"] = pc.is_in(table["status"], pa.array(ANSWERS)).to_numpy()
    entries["invalid"] = pc.equal(table["status"], "invalid").to_numpy()
    entries["has_trajectory"] = table[HAS_TRAJECTORY.name].to_numpy()
    for place, output in enumerate(outputs):
        rows = table.select(output.columns)
        entries["held"][:, place] = pc.index_in(output.held(rows), pa.array(output.levels)).fill_null(0).to_numpy()
        for rank, level in enumerate(output.levels[1:], 1):
            applies = output.applies(rows, level).fill_null(False).to_numpy()
            entries["applies"][applies, place] |= 1 << rank
    return entries


class Index:
    """`rows` has one entry for each case, sorted by id. Of several rows, the latest answer counts, else the latest."""

    def __init__(self, files: list[tuple[Place, pa.Schema]], entries: np.ndarray) -> None:
        self.files, self.last_run = files, int(entries["run"].max(initial=0))
        self._file_rows = np.bincount(entries["file"], minlength=len(files))
        entries = entries[np.lexsort((entries["run"], entries["answered"], entries["id"]))]
        is_last = np.append(entries["id"][1:] != entries["id"][:-1], True)[: len(entries)]
        self.rows, self._dropped = entries[is_last], entries[~is_last]
        self._ids = np.ascontiguousarray(self.rows["id"])

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def read(folder: Folder, warn: Warn, repair: bool, model: BatchModel | None = None) -> "Index":
        """With a model, the entries also describe its optional outputs. `repair` is as for `intact_parts`."""
        outputs = model.optional_outputs if model else ()
        types = pa.schema([ID, RUN, HAS_TRAJECTORY, *(result_schema(model) if model else OUTCOME)])
        names = dict.fromkeys([*_OWN_COLUMNS, *(name for output in outputs for name in output.columns)])
        schema = pa.schema([types.field(name) for name in names])
        files: list[tuple[Place, pa.Schema]] = []
        entries = [np.zeros(0, _entry_type(len(outputs)))]
        for path, file in intact_parts(folder, parts(folder.cases), warn, repair):
            entries.append(_entries(_read_results(file, schema), len(files), outputs))
            files.append((path, file.schema_arrow))
        return Index(files, np.concatenate(entries))

    def find(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which ids are stored, and the places in `rows` of those that are."""
        if not len(self):
            return np.zeros(len(ids), bool), np.zeros(0, int)
        place = np.minimum(np.searchsorted(self._ids, ids), len(self) - 1)
        is_stored = self._ids[place] == ids
        return is_stored, place[is_stored]

    def run_of(self, ids: np.ndarray) -> np.ndarray:
        """The run that stored each case, or -1."""
        is_stored, places = self.find(ids)
        runs = np.full(len(ids), -1)
        runs[is_stored] = self.rows["run"][places]
        return runs

    def kept_rows(self, file: int) -> np.ndarray:
        """Which rows of a file count, because no other row of the same case replaces them."""
        kept = np.ones(self._file_rows[file], bool)
        kept[self._dropped["row"][self._dropped["file"] == file]] = False
        return kept
