"""Turn dates into days, without guessing whether the day or the month comes first."""

import re
from datetime import date

import numpy as np
import polars as pl

from .cells import WEEKDAY
from .table import Table

# calendar.month_name follows the locale, and a file must read the same everywhere.
_MONTHS = re.findall(r"\w+", "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER")


def read_days(table: Table, index: int, dates: pl.Series, date_order: str | None) -> np.ndarray:
    """Whole days since the first date. The table marks the rows that have none."""
    distinct = dates.unique()

    def read_as(order: str) -> np.ndarray:
        ordinals = [_ordinal(text, order) if text else np.nan for text in distinct]
        return dates.replace_strict(distinct, ordinals, return_dtype=pl.Float64).to_numpy()

    readings = [read_as(order) for order in ([date_order] if date_order else ["dmy", "mdy"])]
    best = min(readings, key=lambda days: np.isnan(days).sum())
    in_order = f' in the order "{date_order}"' if date_order else " in the order of the other rows"
    table.mark_cells(is_unread := np.isnan(best), index, f"is no date of the calendar{in_order}. Correct it.")
    first = int(is_unread.argmin())
    days = best - best[first]
    for other in readings:
        if np.isnan(other).sum() == is_unread.sum():
            problem = 'may have the day or the month first. Set date_order = "dmy" or "mdy".'
            table.refuse((other - other[first] != days) & ~is_unread, index, problem)
    if not (date_order or is_unread.all()):
        # Read with the year last, 24/01/30 and 24/01/31 would lie a year apart.
        year_first = read_as("ymd")[~is_unread]
        if not np.isnan(year_first).any() and 0 < abs(year_first[-1] - year_first[0]) < abs(days[~is_unread][-1]):
            raise table.fault(first, index, "may have the year first. Write it in four digits, or set date_order.")
    return days


def _ordinal(text: str, order: str) -> float:
    """The number of a date's day, or NaN if there is no such date."""
    fields = re.findall(r"[0-9]+|[A-Z]+", re.sub(rf"\b{WEEKDAY}\b", "", text))
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha():
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if month.isalpha():
        month = next((str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month)), "0")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as strptime does
    try:
        return float(date(century + int(year), int(month), int(day)).toordinal())
    except ValueError:
        return np.nan
