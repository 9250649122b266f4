"""Tables as text for a terminal, as CSV and as JSON."""

from typing import Any

import polars as pl

from sweep.study.text import printable

FORMULA_START = r"^([=+\-@\t\r])"


def cell_text(value: Any, digits: int = 4) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def as_table(frame: pl.DataFrame) -> str:
    columns = []
    for series in frame:
        cells = [printable(series.name), *(cell_text(value, digits_of(series)) for value in series)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if series.dtype.is_numeric() else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def digits_of(series: pl.Series) -> int:
    """Settings and objectives in full, so that rows can be told apart; measures briefly."""
    return 9 if "." in series.name or "objective" in series.name or series.name in ("step", "low", "high") else 3


def as_csv(frame: pl.DataFrame) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    frame = frame.with_columns(pl.col(pl.String).str.replace(FORMULA_START, "'$1"))
    names = pl.Series(frame.columns, dtype=pl.String).str.replace(FORMULA_START, "'$1")
    return frame.rename(dict(zip(frame.columns, names, strict=True))).write_csv().removesuffix("\n")


def render(frame: pl.DataFrame, form: str) -> str:
    return {"table": as_table, "csv": as_csv, "json": pl.DataFrame.write_json}[form](frame)  # type: ignore[operator]


def render_row(row: dict[str, Any], form: str) -> str:
    if form != "table":
        return render(pl.DataFrame([row]), form)
    width = max(map(len, row))
    return "\n".join(f"{printable(k):{width}}  {cell_text(v, 9)}" for k, v in row.items() if v is not None)
