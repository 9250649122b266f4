"""Study files as nested dictionaries: reading, `extends`, and dotted keys."""

import datetime
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sweep.errors import InputError, SettingError
from sweep.study.text import decode

Document = dict[str, Any]

MAX_BYTES = 20_000_000
MAX_EXTENDS = 32
MAX_NESTING = 32
SPACINGS = ("linear", "log")


def read(path: Path) -> tuple[Document, dict[str, str]]:
    """The file merged over those that it extends, and the file that set each key."""
    chain: list[tuple[Path, Document]] = []
    current, named_by = path, ""
    while True:
        if any(os.path.realpath(current) == os.path.realpath(seen) for seen, _ in chain):
            raise InputError(f"{named_by}{current} ends up extending itself. Remove one `extends`.")
        if len(chain) > MAX_EXTENDS:
            raise InputError(f"{path}: extends: more than {MAX_EXTENDS} files in a chain. Merge some.")
        document = _read_one(current, named_by)
        chain.append((current, document))
        if (parent := document.pop("extends", None)) is None:
            break
        named_by = f"{current}: extends: "
        if not isinstance(parent, str):
            raise InputError(f"{named_by}give the path of one file, in quotes.")
        current = current.parent / _native(parent)

    merged: Document = {}
    origins: dict[str, str] = {}
    for file, document in reversed(chain):
        document = move_paths(document, file.parent, path.parent)
        source, _, name = str(document.get("model")).rpartition(":")
        if source.endswith(".py"):
            document["model"] = f"{move_paths(source, file.parent, path.parent, 'file')}:{name}"
        merged = merge(merged, document)
        origins |= {key: str(file) for key, _ in leaves(document)}
    return merged, origins


def _read_one(path: Path, named_by: str) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{named_by}cannot read {path} ({reason}). Check the path of the study file.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a study file may have {MAX_BYTES // 10**6} MB. Put data in a data file.")
    text = ""
    try:
        text = decode(data)
        document = tomllib.loads(text)
        check_plain(document)
    except SettingError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_toml_advice(text, str(error))}") from None
    # A line written below [axes] lands in that table, where it could mean nothing else.
    if isinstance(document.get("axes"), dict) and "exclude" in document["axes"]:
        document.setdefault("exclude", document["axes"].pop("exclude"))
    return document


def _toml_advice(text: str, error: str) -> str:
    """Text pasted from a page or a word processor brings characters that only look right."""
    if place := re.search(r"at line (\d+), column (\d+)", error):
        letter = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not letter.isascii() and not letter.isalnum():
            return f"There is a {unicodedata.name(letter, 'special character').lower()} there. Type a plain one."
    return "Text and expressions need quotes."


def check_plain(value: Any, key: str = "", depth: int = 0) -> None:
    """Refuse what no study can use and JSON cannot hold."""
    if depth > MAX_NESTING:
        raise SettingError(key[:80], f"tables and lists nest more than {MAX_NESTING} deep. Flatten them.")
    if isinstance(value, datetime.date | datetime.time):
        raise SettingError(key, "a date or a clock time has no meaning here. Give a number.")
    if isinstance(value, dict):
        for name, item in value.items():
            check_plain(item, f"{key}.{name}" if key else name, depth + 1)
    elif isinstance(value, list):
        for item in value:
            check_plain(item, key, depth + 1)


def _native(path: str) -> str:
    return os.path.expanduser(path.replace("\\", "/"))


def move_paths(value: Any, old_folder: Path, new_folder: Path, key: str = "") -> Any:
    """Make the paths of data files, which were relative to one folder, relative to another."""
    if isinstance(value, dict):
        return {name: move_paths(item, old_folder, new_folder, name) for name, item in value.items()}
    if isinstance(value, list):
        keys = key.split(",")
        if len(keys) > 1 and len(keys) == len(value) and not all(isinstance(item, list) for item in value):
            return [move_paths(item, old_folder, new_folder, k) for item, k in zip(value, keys, strict=True)]
        return [move_paths(item, old_folder, new_folder, key) for item in value]
    if not isinstance(value, str) or key.strip().rpartition(".")[2] != "file":
        return value
    path = _native(value)
    if os.path.isabs(path) or old_folder == new_folder:
        return path
    return os.path.relpath(os.path.realpath(old_folder / path), os.path.realpath(new_folder))


def merge(base: Document, over: Document) -> Document:
    if any(spacing in over for spacing in SPACINGS):  # a range has one spacing
        base = {key: value for key, value in base.items() if key not in SPACINGS}
    merged = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged


def leaves(document: Document, stop_at: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every dotted key with its value. A table that has one of the keys `stop_at` counts as a value."""
    for key, value in document.items():
        if isinstance(value, dict) and value and not any(marker in value for marker in stop_at):
            yield from ((f"{key}.{inner}", item) for inner, item in leaves(value, stop_at))
        else:
            yield key, value


def within(key: str, parent: str) -> bool:
    return key == parent or key.startswith(parent + ".")


def with_value(document: Any, key: str, value: Any, done: str = "") -> Any:
    """A copy with `value` at the dotted key. Lists count from 1."""
    part, _, rest = key.partition(".")
    here = f"{done}.{part}" if done else part
    if isinstance(document, list):
        if not part.isdecimal() or not 1 <= int(part) <= len(document):
            raise SettingError(here, f"{done} is a list. Choose an entry from 1 to {len(document)}.")
        items, at = list(document), int(part) - 1
        items[at] = with_value(items[at], rest, value, here) if rest else value
        return items
    if document is False:
        raise SettingError(here, f"{done} is false, which removes it. Make it a table, or exclude this combination.")
    if not isinstance(document, dict):
        raise SettingError(here, f"{done} is a single value. Make it a list or a table first.")
    return {**document, part: with_value(document.get(part, {}), rest, value, here) if rest else value}


def value_at(document: Any, key: str) -> Any:
    """The value at a dotted key, or None."""
    for part in key.split("."):
        if isinstance(document, list) and part.isdecimal() and 1 <= int(part) <= len(document):
            document = document[int(part) - 1]
        elif isinstance(document, dict):
            document = document.get(part)
        else:
            return None
    return document
