"""Read one TOML file, and say how to mend one that does not parse."""

import re
import tomllib
import unicodedata
from pathlib import Path

from sweep.errors import InputError, SettingError
from sweep.study.document import Document, check_plain
from sweep.study.text import decode

MAX_BYTES = 20_000_000

_ADVICE_BY_ERROR = {
    r"Cannot (overwrite|declare|redefine|mutate)|Duplicate": "A key or a table is given twice. Merge the two.",
    r"Unescaped '\\'|Invalid hex value|Escaped character": "Write paths with / instead of a backslash.",
}
_ADVICE_BY_LINE = {
    r"\{[^}]*$": "Keep { } on one line, or write it as a [table].",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d+\s*$": "Write decimals with a point.",
    r"[=\[,]\s*-?(\.\d+|\d+\.)([eE][-+]?\d+)?\s*([,\]}]|$)": "Put a digit on each side of a decimal point.",
    r"=\s*\[[-\d\s.,]*\d\s+-?\d": "Put commas between the values of a list.",
}


def read_toml(path: Path, named_by: str) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{named_by}cannot read {path} ({reason}). Check the path of the study file.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a study file may have {MAX_BYTES // 10**6} MB. Put data in a data file.")
    text = decode(data) + "\n"  # so that a fault in the last line has a line number
    try:
        document = tomllib.loads(text)
        check_plain(document)
    except SettingError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_advice(text, str(error))}") from None
    return document


def _advice(text: str, error: str) -> str:
    line = ""
    if place := re.search(r"at line (\d+), column (\d+)", error):
        line = text.split("\n")[int(place[1]) - 1]
        # Text pasted from a page or a word processor brings characters that only look right.
        if not (letter := line[int(place[2]) - 1 :][:1]).isascii() and not letter.isalnum():
            return f"There is a {unicodedata.name(letter, 'special character').lower()} there. Type a plain one."
    for subject, advices in ((error, _ADVICE_BY_ERROR), (line[:1000].partition("#")[0], _ADVICE_BY_LINE)):
        for pattern, advice in advices.items():
            if re.search(pattern, subject):
                return advice
    return "Text and expressions need quotes."
