"""Read the time column: numbers as they are, dates and clock times as days since the first row."""

import numpy as np
import polars as pl

from .cells import CLOCK, DATE, ZONE, kind_of, quote
from .dates import read_days
from .numbers import read_numbers
from .table import HEAD_ROWS, Table

_DAY = 86_400
_MOMENT = rf"^(?P<date>{DATE})(?:(?:T|,?\s+)(?P<clock>{CLOCK})\s?(?P<zone>{ZONE})?)?$"


def read_times(table: Table, decimal: str | None, date_order: str | None) -> np.ndarray:
    index = table.time_index
    sample = table.cells(index).head(HEAD_ROWS)
    kinds = [kind_of(cell) for cell in sample]
    if kinds.count("moment") > kinds.count("number"):
        seconds, index = _read_moments(table, date_order)
        times = seconds / _DAY
    else:
        times = read_numbers(table, index, decimal)
    if (stalled := times[1:] <= times[:-1]).any():
        row = int(stalled.argmax())
        before = f"{quote(table.cells(index)[row])} above it"
        raise table.fault(row + 1, index, f"is not later than {before}. Times must rise: correct or sort them.")
    return times


def _read_moments(table: Table, date_order: str | None) -> tuple[np.ndarray, int]:
    """Seconds since the first row, and the column to blame if they do not rise."""
    index = table.time_index
    clock_index: int | None
    if _mostly(table, index, CLOCK):
        clock_index, date_index = index, _neighbour(table, (index - 1, index + 1), DATE)
    else:
        clock_index, date_index = _neighbour(table, (index + 1,), CLOCK), index
    if date_index is None:
        return _pass_midnights(table, _read_clock_column(table, index)), index

    parts = table.cells(date_index).str.to_uppercase().str.extract_groups(_MOMENT).struct.unnest()
    table.refuse(parts["date"].is_null(), date_index, "is not a date. Write it like 2024-01-31 13:45.")
    seconds = _clock_seconds(parts["clock"].fill_null("0:00"))
    table.refuse(~(seconds <= _DAY), date_index, "has no valid clock time. Correct it.")
    if clock_index is not None and not seconds.any():
        seconds, index = _read_clock_column(table, clock_index), clock_index
    seconds = seconds - _zone_seconds(table, date_index, parts["zone"])
    days = read_days(table, date_index, parts["date"], date_order)
    return days * _DAY + (seconds - seconds[0]), index


def _mostly(table: Table, index: int, pattern: str) -> bool:
    sample = table.cells(index).head(HEAD_ROWS)
    return 2 * sample.str.contains(f"(?i)^(?:{pattern})$").sum() >= len(sample)


def _neighbour(table: Table, indices: tuple[int, ...], pattern: str) -> int | None:
    free = (i for i in indices if 0 <= i < len(table.names) and i != table.value_index)
    return next((i for i in free if _mostly(table, i, pattern)), None)


def _read_clock_column(table: Table, index: int) -> np.ndarray:
    seconds = _clock_seconds(table.cells(index).str.to_uppercase())
    table.refuse(np.isnan(seconds), index, "is not a clock time. Write it like 13:45 or 13:45:00.")
    return seconds


def _clock_seconds(clocks: pl.Series) -> np.ndarray:
    """Seconds since midnight, NaN where the text is no clock time."""
    text = pl.col("clock")
    fields = text.str.strip_chars_end("APM. \u00a0\u202f").str.replace(",", ".").str.split_exact(":", 2)
    hour, minute, second = (fields.struct[i].cast(pl.Float64, strict=False) for i in range(3))
    twelve_hour = text.str.contains("M")
    valid = text.str.contains(f"^(?:{CLOCK})$") & (~twelve_hour | (hour <= 12))
    hour = pl.when(twelve_hour).then(hour % 12 + 12 * text.str.contains("P").cast(pl.Int8)).otherwise(hour)
    seconds = pl.when(valid).then(3600 * hour + 60 * minute + second.fill_null(0))
    return clocks.to_frame("clock").lazy().select(seconds).collect().to_series().to_numpy()


def _zone_seconds(table: Table, index: int, zones: pl.Series) -> np.ndarray | float:
    """How far each row's clock is ahead of UTC."""
    if zones.is_null().all():
        return 0.0
    table.refuse(zones.is_null(), index, "has no time zone, though other rows have. Add it.")
    offsets = {}
    for zone in zones.unique():
        digits = "0000" if zone.isalpha() else zone[1:].replace(":", "").ljust(4, "0")
        offsets[zone] = (-1 if zone[0] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
    return zones.replace_strict(offsets).to_numpy()


def _pass_midnights(table: Table, seconds: np.ndarray) -> np.ndarray:
    """A clock that falls by half a day or more has passed midnight; a smaller fall is left as a fault."""
    steps = np.diff(seconds, prepend=seconds[0])
    passed = steps <= -_DAY / 2
    if passed.any():  # so these are times of day, not elapsed hours
        table.refuse(seconds > _DAY, table.time_index, "is past 24:00, but later times start again. Correct it.")
    return seconds - seconds[0] + _DAY * np.cumsum(passed)
