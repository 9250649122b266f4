"""`extends`: a study file merged over those that it builds on."""

import os
from collections.abc import Callable
from pathlib import Path

from sweep.errors import InputError, SettingError
from sweep.study.document import SPACINGS, Document, leaves, merge, move_paths, native_path, varied_keys
from sweep.study.toml_file import read_toml

MAX_EXTENDS = 32
VARYING = ("axes", "sample", "variants", "exclude")


def read_merged(path: Path, reads_data_files: Callable[[str | None, Path], bool]) -> tuple[Document, dict[str, str]]:
    """The file merged over those that it extends, and the file that set each key.

    `reads_data_files` tells that of a model, from its name, if any, and the folder of the file that names it.
    """
    merged: Document = {}
    origins: dict[str, str] = {}
    chain = _chain(path)
    model = next(((str(own["model"]), file.parent) for file, own in chain if "model" in own), (None, path.parent))
    for file, document in reversed(chain):
        if (moved := move_paths(document, file.parent, path.parent)) != document and reads_data_files(*model):
            document = moved
        source, _, name = str(document.get("model")).rpartition(":")
        if source.endswith(".py"):
            document["model"] = f"{move_paths(source, file.parent, path.parent, 'file')}:{name}"
        try:
            merged = extend(merged, document)
        except SettingError as error:
            raise InputError(f"{file}: {error}") from None
        origins |= {key: str(file) for key, _ in leaves(document)}
    return merged, origins


def _chain(path: Path) -> list[tuple[Path, Document]]:
    chain: list[tuple[Path, Document]] = []
    current, named_by = path, ""
    while True:
        if any(os.path.realpath(current) == os.path.realpath(seen) for seen, _ in chain):
            raise InputError(f"{named_by}{current} ends up extending itself. Remove one `extends`.")
        if len(chain) > MAX_EXTENDS:
            raise InputError(f"{path}: extends: more than {MAX_EXTENDS} files in a chain. Merge some.")
        document = read_toml(current, named_by)
        # A line written below [axes] or [sample] lands in that table, where it could mean nothing else.
        for table in (document.get("axes"), document.get("sample")):
            if isinstance(table, dict) and "exclude" in table and "exclude" not in document:
                document["exclude"] = table.pop("exclude")
        chain.append((current, document))
        if (parent := document.pop("extends", None)) is None:
            return chain
        named_by = f"{current}: extends: "
        if not isinstance(parent, str):
            raise InputError(f"{named_by}give the path of one file, in quotes.")
        current = current.parent / native_path(parent)


def extend(base: Document, over: Document) -> Document:
    """A merge in which `false` takes back an axis or a variant. One that takes back nothing stays, to be reported."""
    merged = merge(base, over)
    for name in base.keys() & over.keys() & set(VARYING):
        inherited, own = base[name], over[name]
        if own is False:
            del merged[name]
        elif name == "exclude" or not (isinstance(inherited, dict) and isinstance(own, dict)):
            continue
        elif name == "variants":
            labels = {axis: _taken_back(given, inherited.get(axis)) for axis, given in merged[name].items()}
            merged[name] = _taken_back(labels, inherited)
        else:
            merged[name] = _extend_varied(varied_keys(inherited, name), varied_keys(own, name))
    return merged


def _extend_varied(inherited: Document, own: Document) -> Document:
    for key, given in own.items():
        if isinstance(given, dict) and isinstance(inherited.get(key), dict) and given.keys() & set(SPACINGS):
            inherited[key] = {part: value for part, value in inherited[key].items() if part not in SPACINGS}
    return _taken_back(merge(inherited, own), inherited)


def _taken_back(merged: Document, inherited: object) -> Document:
    if not (isinstance(merged, dict) and isinstance(inherited, dict)):
        return merged
    return {key: value for key, value in merged.items() if value is not False or key not in inherited}
