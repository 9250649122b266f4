"""What a report is made of."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from sweep.analysis.output import cell_text, digits_of
from sweep.analysis.rows import name_of, publish

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_ROWS = 40
CELL_LETTERS = 400


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    figure: "Figure"
    caption: str


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    is_numeric: list[bool]
    cells: list[list[str]]
    command: str  # prints all of it

    @staticmethod
    def of(frame: pl.DataFrame, caption: str, command: str = "") -> "Table":
        shown = publish(frame.head(TABLE_ROWS))
        columns = [[cell_text(value, digits_of(own))[:CELL_LETTERS] for value in own] for own in shown]
        if len(frame) > len(shown):
            caption += f" These are the first {len(shown)} of {len(frame):,} rows."
        cells = [list(line) for line in zip(*columns, strict=True)]
        return Table(caption, shown.columns, [own.dtype.is_numeric() for own in shown], cells, command)


@dataclass
class Section:
    title: str
    findings: list[str] = field(default_factory=list)  # for the top of the page
    text: str = ""
    command: str = ""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    listing: str = ""  # the study, folded away
    children: list["Section"] = field(default_factory=list)


def percent(share: float) -> str:
    """Never rounds to none or to all."""
    if 0 < share < 0.01:
        return "<1%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def describe(row: dict[str, Any], keys: list[str]) -> str:
    return ", ".join(f"{name_of(key)} = {cell_text(row[key], 6)}" for key in keys)


def label(row: dict[str, Any], keys: list[str]) -> str:
    """Text speaks for itself; a number needs its name."""
    return ", ".join(
        row[key]
        if isinstance(row[key], str) and not row[key][:1].isdigit()
        else f"{name_of(key).rpartition('.')[2]} {cell_text(row[key])}"
        for key in keys
    )
