"""What a folder already holds of a study."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sweep.store.files import Folder
from sweep.store.index import Index, as_ids
from sweep.store.parts import Warn
from sweep.store.runs import Run
from sweep.store.tidy import read_trajectory_owners
from sweep.study.block import Block
from sweep.study.document import value_at
from sweep.study.study import Study


@dataclass(frozen=True)
class Stock:
    """The flags are for each row of the index. Neither holds for a row whose run has lost its record."""

    index: Index
    is_complete: np.ndarray  # answered, with all the output that the study asks for
    is_invalid: np.ndarray

    @staticmethod
    def read(folder: Folder, study: Study, runs: list[Run], warn: Warn, mend: bool) -> "Stock":
        """`mend` sets damaged parts aside. Without it they are only passed over."""
        index = Index.read(folder, warn, mend)
        rows, lacking = index.rows, np.zeros(len(index), bool)

        def stored_with(key: str, *values: object) -> np.ndarray:
            return np.isin(rows["run"], [run.run for run in runs if value_at(run.study, key) in values])

        wanted = value_at(study.base, "output.trajectories")
        if wanted in ("inexact", "all"):
            was_asked = stored_with("output.trajectories", "all")
            was_asked |= stored_with("output.trajectories", "inexact") & ~rows["exact"]
            # A model need not give a trajectory, so asking once is enough unless one was given and lost.
            lacking = rows["has_trajectory"] | (rows["optimal"] & ~was_asked)
            lacking &= ~(rows["exact"] & (wanted == "inexact"))
            for _, owners in read_trajectory_owners(folder, warn, mend):
                ids = as_ids(owners["case_id"])
                lacking[index.find(ids[index.run_of(ids) == owners["run"].to_numpy()])[1]] = False
        if value_at(study.base, "output.replay"):
            lacking |= rows["optimal"] & ~rows["has_replay"] & ~stored_with("output.replay", True)
        is_traced = np.isin(rows["run"], [run.run for run in runs])
        return Stock(index, rows["answered"] & ~lacking & is_traced, rows["invalid"] & is_traced)

    def keeping_output(self, block: Block) -> Iterator[Block]:
        """A case that is solved again replaces its row, so it must give all the output that it gave before."""
        ids, rows = as_ids(block.ids), self.index.rows
        had = np.column_stack([self.look_up(ids, rows[flag]) for flag in ("has_trajectory", "has_replay")])
        for trajectory, replay in np.unique(had, axis=0):
            changes = ({"trajectories": "all"} if trajectory else {}) | ({"replay": True} if replay else {})
            yield block.take(np.flatnonzero((had == (trajectory, replay)).all(axis=1))).with_output(**changes)

    def look_up(self, ids: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """For each id, its row's flag, or False if it has no row."""
        found, places = self.index.find(ids)
        found[found] = flags[places]
        return found
