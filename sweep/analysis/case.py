"""One solved case as files."""

from pathlib import Path

from sweep.analysis.case_plot import plot_case
from sweep.analysis.drawing import encode
from sweep.analysis.output import as_csv
from sweep.engine.single import Solution
from sweep.errors import StoreError
from sweep.models.base import Batch, BatchModel


def write_case(model: BatchModel, batch: Batch, solution: Solution, folder: Path) -> list[Path]:
    row, trajectory, contents = solution.row, solution.trajectory, {}
    if not trajectory.is_empty():
        contents["csv"] = (as_csv(trajectory) + "\n").encode()
    if (contents or row["status"] == "optimal") and (figure := plot_case(row, trajectory, model, batch)):
        contents |= encode(figure)
    files = {folder / f"{row['case_id']}.{form}": content for form, content in contents.items()}
    try:
        for path, content in files.items():
            folder.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise StoreError.at(folder, error) from None
    return list(files)
