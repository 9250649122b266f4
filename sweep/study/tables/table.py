"""A file's rows (Grid), and the data rows among them with the two chosen columns (Table)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from sweep.errors import InputError

from .cells import quote

# The layout of a file is judged from this many rows; every row is then checked against it.
HEAD_ROWS = 500


@dataclass
class Grid:
    """The rows of a text file or a sheet that are neither empty nor comments, as trimmed text."""

    place: str  # what precedes a line number in a message
    rows: pl.Series  # of lists of strings
    lines: np.ndarray
    delimiter: str | None = None  # None for a sheet
    comments: dict[int, list[str]] = field(default_factory=dict)  # by line; one may be the header
    stored_numbers: np.ndarray | None = None  # the cells of a sheet that were never text

    @cached_property
    def head(self) -> list[list[str]]:
        return self.rows.head(HEAD_ROWS).to_list()


@dataclass
class Table:
    place: str
    lines: np.ndarray
    names: list[str]  # one per column, empty where there is none
    time_index: int
    value_index: int
    cells: Callable[[int], pl.Series]  # a column's text
    stored_numbers: Callable[[int], np.ndarray | bool]  # which of those cells were never text
    comma_separated: bool = False

    def fault(self, row: int, index: int, problem: str) -> InputError:
        """An error at one cell. `problem` goes on from the cell's value."""
        cell = self.cells(index)[int(row)]
        name = f" ({self.names[index]})" if self.names[index] else ""
        what = f"{quote(cell)} {problem}" if cell else "the cell is empty. Fill it in or delete the row."
        return InputError(f"{self.place} {self.lines[row]}, column {index + 1}{name}: {what}")

    def refuse(self, faulty: np.ndarray | pl.Series, index: int, problem: str) -> None:
        """Raise at the first faulty row, if there is one."""
        if (rows := np.flatnonzero(np.asarray(faulty))).size:
            raise self.fault(rows[0], index, problem)
