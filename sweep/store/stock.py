"""What a folder already holds of a study."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sweep.store.files import Folder, parts
from sweep.store.index import Index, as_ids
from sweep.store.runs import Run
from sweep.store.tidy import Warn, read_index, read_trajectory_owners
from sweep.study.document import value_at
from sweep.study.study import Study


@dataclass(frozen=True)
class Stock:
    index: Index
    is_complete: (
        np.ndarray
    )  # for each row of the index: answered, with all the output that the study asks for

    @staticmethod
    def read(folder: Folder, study: Study, runs: list[Run], warn: Warn, mend: bool) -> "Stock":
        """`mend` sets damaged parts aside. Without it they are only passed over."""
        index = read_index(folder, warn, mend)
        rows, lacking = index.rows, np.zeros(len(index), bool)
        wanted = value_at(study.base, "output.trajectories")
        if wanted in ("inexact", "all"):
            lacking = rows["optimal"] & ~(rows["exact"] & (wanted == "inexact"))
            if parts(folder.trajectories):
                owners = pa.concat_tables([_NO_OWNERS, *read_trajectory_owners(folder, warn, mend).values()])
                ids = as_ids(owners["case_id"])
                lacking[index.find(ids[index.run_of(ids) == owners["run"].to_numpy()])[1]] = False
        if value_at(study.base, "output.replay"):
            replayed = [run.run for run in runs if value_at(run.study, "output.replay")]
            lacking |= rows["optimal"] & ~np.isin(rows["run"], replayed)
        return Stock(index, rows["answered"] & ~lacking)

    def look_up(self, ids: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """For each id, its row's flag, or False if it has no row."""
        found, places = self.index.find(ids)
        found[found] = flags[places]
        return found


_NO_OWNERS = pa.schema({"case_id": pa.string(), "run": pa.int64()}).empty_table()
