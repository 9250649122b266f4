"""Names that a study defines and never uses. Any name is a legal key, so a typo in one would change nothing unseen."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize

from sweep.errors import SettingError
from sweep.study.axes import split_keys
from sweep.study.document import Document

_WHERE_VARIED = re.compile(r"^(axes|sample|variants\.[^.]*\.[^.]*)\.")
_WORD = re.compile(r"\w+")


def _entries(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Every dotted key at any depth, without the numbers of lists, and its value if that is text."""
    if not isinstance(value, list):
        yield key, value if isinstance(value, str) else ""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _entries(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for item in value:
            yield from _entries(item, key)


def unused_names(document: Document, users: Mapping[str, str]) -> Iterator[tuple[str, SettingError]]:
    """`users` says what should mention each name of a table. Each warning comes with the key that gives the name."""
    defined: dict[tuple[str, str], str] = {}
    mentioned: set[str] = set()
    for source, text in set(_entries({**document, "exclude": None, "name": None})):
        mentioned.update([text, *_WORD.findall(normalize("NFKC", text))])
        for key in split_keys(_WHERE_VARIED.sub("", source)):
            table, *names = key.split(".")
            if table in users and names:
                defined[table, names[0]] = min(source, defined.get((table, names[0]), source))
            elif table != "variants":
                mentioned.update(names[1:])  # as in objective.effluent.S
    for (table, name), source in sorted(defined.items()):
        if mentioned.isdisjoint((name, normalize("NFKC", name))):
            used = {other.lower(): other for kind, other in sorted(defined) if kind == table and other in mentioned}
            nearest = get_close_matches(name.lower(), used, n=1)
            remedy = f"Did you mean '{used[nearest[0]]}'?" if nearest else "Use it, or remove it."
            yield source, SettingError(f"{table}.{name}", f"no {users[table]} names it. {remedy}")
