"""Find one case, in a study or in a results folder, and solve it in this process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from sweep.engine.rows import Heads, result_table, whole_rows, with_case_ids
from sweep.engine.survey import check_study, prepare
from sweep.errors import InputError, SettingError
from sweep.models.base import Accepted, Batch, Circumstances
from sweep.store.reader import Results
from sweep.study.block import Block
from sweep.study.study import Study

SHORTEST_PREFIX = 4


@dataclass(frozen=True)
class Solution:
    row: dict[str, Any]  # as in the results
    trajectory: pl.DataFrame  # empty without a solution


def _prefix(case: str) -> str:
    if len(case.strip()) < SHORTEST_PREFIX:
        raise InputError(f"--case {case}: give a case_id, or at least its first {SHORTEST_PREFIX} characters.")
    return case.strip().lower()


def _only(matches: list, case: str, place: object) -> Any:
    if len(matches) != 1:
        problem = "several cases begin so. Give more of the id." if matches else "no such case."
        remedy = "" if matches else " If the study or --set differs from the run's, solve from the results folder."
        raise InputError(f"{place}: --case {case}: {problem}{remedy}")
    return matches[0]


def find_in_study(study: Study, case: str | None) -> Block:
    """Without an id, the first valid case."""
    check_study(study)
    if case is None:
        for block in study.blocks():
            if valid := [part.cases.min() for part in prepare(study, block) if isinstance(part, Accepted)]:
                return block.take(np.array([min(valid)]))
    prefix, matches = _prefix(case or ""), []
    for block in study.blocks():
        matches += [block.take(np.array([k])) for k, own in enumerate(block.ids) if own.startswith(prefix)][:2]
    return _only(matches, prefix, study.path)


def find_in_results(results: Results, case: str | None) -> tuple[Study, Block]:
    if case is None:
        return (study := results.study()), find_in_study(study, None)
    rows = results.cases(all_studies=True).filter(pl.col("case_id").str.starts_with(_prefix(case)))
    row = _only(rows.head(2).collect().to_dicts(), case, results.folder.path)
    study = results.study(row["run"])
    return study, next(study.blocks_at([row]))


def batch_of(study: Study, block: Block) -> Batch:
    (part,) = prepare(study, block)
    if not isinstance(part, Accepted):
        raise InputError(study.describe(part.errors[0]))
    return part.batch


def solve_case(study: Study, block: Block, notify: Callable[[str], None]) -> Solution:
    model, heads = study.model, Heads(study).of(block)
    batch = batch_of(study, block.with_output(trajectories="all"))
    try:
        model.check_setup(block.settings)
    except SettingError as error:
        raise InputError(study.describe(error)) from None
    model.warm_up(notify)
    model.load()
    outcome = model.solve(batch, Circumstances())
    (row,) = whole_rows(heads, result_table(study.model, 1, outcome.columns)).to_pylist()
    return Solution(row, pl.DataFrame(with_case_ids(heads, outcome.trajectories) if outcome.trajectories else None))
