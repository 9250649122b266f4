"""Time series from CSV, TSV, whitespace, workbook and Parquet files. See docs/data-files.md."""

from pathlib import Path
from typing import Literal

import numpy as np


def read_series(
    path: Path,
    column: str | int,
    time_column: str | int = 1,
    *,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read (times, values): finite floats, at least one row, times strictly increasing.

    Columns and sheets go by name or by number from 1. Dates and clock times become days since the
    first row. Whatever is damaged or ambiguous raises InputError.
    """
    # Imported here so that a study without data files does not load Polars.
    from .files import open_table
    from .numbers import read_numbers
    from .times import read_times

    table = open_table(path, column, time_column, sheet)
    return read_times(table, decimal, date_order), read_numbers(table, table.value_index, decimal)
