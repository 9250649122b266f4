"""`--where`: an SQL condition that can do nothing but choose rows."""

import re
from collections.abc import Mapping

import polars as pl

from sweep.errors import InputError, suggest

EXAMPLE = """Write a condition like: time.step < 1 AND status = 'optimal'"""
KEYWORDS = frozenset(
    {"and", "or", "not", "in", "is", "null", "true", "false", "between", "like", "ilike", "as"}
    | {"case", "when", "then", "else", "end"}
)
# Polars runs a subquery as soon as it has parsed it, and a subquery can read files.
SUBQUERY = re.compile(r"select|with|table|values|read_\w+", re.IGNORECASE)
TOKEN = re.compile(
    r"""'(?:[^']|'')*' | "(?P<quoted>(?:[^"]|"")*)" | \d[\w.]*
    | (?P<bare>[^\W\d]\w*(?:\.\w+)*) (?P<call>\s*\()? | (?P<comment>--|/\*)""",
    re.VERBOSE,
)


def condition(text: str, frame: pl.LazyFrame, keys: Mapping[str, str]) -> pl.Expr:
    """`keys` maps the names that users know to those in `frame`."""

    def refusal(problem: str) -> InputError:
        return InputError(f"--where {text}: {problem}")

    def unknown(name: str) -> InputError:
        return refusal(f"there is no column {name}. {suggest(name, keys)} Text needs 'single quotes'.")

    def translate(token: re.Match[str]) -> str:
        bare, call = token["bare"], token["call"]
        if token["quoted"] is not None:
            name = token["quoted"].replace('""', '"')
        elif bare and not call and ("." in bare or (bare in keys and bare.lower() not in KEYWORDS)):
            name = bare
        elif token["comment"] or (bare and SUBQUERY.fullmatch(bare)):
            raise refusal(f"give only a condition, with no query or comment in it. {EXAMPLE}")
        else:
            return token[0]
        if name not in keys:
            raise unknown(name)
        return '"' + keys[name].replace('"', '""') + '"'

    try:
        expression = pl.sql_expr(TOKEN.sub(translate, text))
        if missing := sorted(set(expression.meta.root_names()) - set(keys.values())):
            raise unknown(missing[0])
        if frame.select(expression).collect_schema().dtypes() != [pl.Boolean]:
            raise refusal(f"this is not true or false. {EXAMPLE}")
        frame.filter(expression).select(pl.len()).collect()  # some faults show only on the data
    except pl.exceptions.PolarsError as error:
        reason = str(error).partition("\n")[0].rstrip(". ")[:200]
        raise refusal(f"{reason}. {EXAMPLE}") from None
    return expression.fill_null(False)
