"""One solved case as files."""

from pathlib import Path

from sweep.analysis.output import as_csv
from sweep.engine.single import Solution
from sweep.errors import StoreError
from sweep.models.base import Batch, BatchModel


def write_case(model: BatchModel, batch: Batch, solution: Solution, folder: Path) -> list[Path]:
    if solution.trajectory.is_empty():
        return []
    table = folder / f"{solution.row['case_id']}.csv"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        table.write_text(as_csv(solution.trajectory) + "\n", encoding="utf-8")
    except OSError as error:
        raise StoreError.at(folder, error) from None
    return [table]
