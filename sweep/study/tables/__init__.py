"""Time series from CSV, TSV, whitespace, workbook and Parquet files. See docs/data-files.md."""

from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError


def read_series(
    path: Path, column: str | int, time_column: str | int | None = None, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Read all rows as (times, values). Damage in any row raises InputError. The arguments are as in a study."""
    # Imported here so that a study without data files does not load Polars.
    from .files import read_bytes
    from .series import parse_series

    series = parse_series(path, read_bytes(path), column, time_column, **options)
    if damage := series.damage_before or series.damage_after:
        raise InputError(damage)
    return series.times, series.values
