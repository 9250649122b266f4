"""Find a column or a sheet by its name or number."""

import re
import unicodedata
from collections.abc import Callable

from sweep.errors import InputError, suggest


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def without_unit(name: str) -> str:
    return re.sub(r" ?[\[(].*[\])]$", "", _plain(name))


def matches(wanted: str, names: list[str]) -> list[int]:
    """The positions of a name. The closest spelling wins, so that `SS` and `Ss` stay apart."""
    cases: tuple[Callable[[str], str], ...] = (str, str.casefold)
    for in_case in cases:
        for shorten in (_plain, without_unit):
            found = [i for i, name in enumerate(names) if in_case(shorten(name)) == in_case(_plain(wanted))]
            if found:
                return found
    return []


def position(wanted: str | int, names: list[str], noun: str, where: str) -> int:
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(names):
            raise InputError(f"{where}: there is no {noun} {wanted}. Choose from 1 to {len(names)}.")
        return wanted - 1
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(index + 1) for index in found)
        raise InputError(f"{where}: '{wanted}' names {noun}s {numbers}. Choose one by its number.")
    if wanted.isdigit():
        remedy = f"For {noun} number {wanted}, leave out the quotes."
    elif any(names):
        remedy = suggest(wanted, filter(None, names))
    else:
        remedy = f"There is no header: give the {noun}'s number."
    raise InputError(f"{where}: no {noun} is named '{wanted}'. {remedy}")
