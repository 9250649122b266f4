"""`--set KEY=VALUE`: changes that win over the file, its axes and its variants."""

import datetime
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import SettingError, suggest
from sweep.study.axes import RANGE_KEYS, as_text, constant, setting_key, split_keys, table, varied
from sweep.study.document import Document, check_plain, move_paths, with_value, within
from sweep.study.extends import VARYING, extend


class SpelledFloat(float):
    """A number from the command line, which may be a label like 1.10."""

    text: str

    def __new__(cls, text: str) -> "SpelledFloat":
        number = super().__new__(cls, text)
        number.text = text
        return number


def _as_toml_value(key: str, value: Any) -> Any:
    """Python callers may pass arrays, tuples, paths and members of an Enum."""
    if isinstance(value, np.matrix):
        value = np.asarray(value)  # each row of a matrix is a matrix again
    if isinstance(value, np.ndarray) and value is not np.ma.masked:
        return _as_toml_value(key, list(value) if value.ndim else value[()])
    if isinstance(value, list | tuple | range):
        return [_as_toml_value(key, item) for item in value]
    if isinstance(value, dict):
        return {str(name): _as_toml_value(key, item) for name, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Enum):
        return _as_toml_value(key, value.value)
    if isinstance(value, np.datetime64):
        nearest = value.astype("datetime64[D]" if value.dtype == "datetime64[D]" else "datetime64[us]")
        value = nearest.item() if nearest == value and isinstance(nearest.item(), datetime.date) else value
    elif isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if not isinstance(value, str | int | float | datetime.date | datetime.time):
        remedy = "Give false for it." if value is None else "Give a number, text, a date, a list or a table."
        raise SettingError(key, f"{value!r} cannot stand in a study. {remedy}")
    return float(value) if isinstance(value, float) else value


def override(document: Document, key: str, value: Any, data_folder: Path | None) -> Document:
    """The name of a variant axis chooses one of its labels, even if a top-level key has that name too.

    `data_folder` is what the study's data files are relative to, or None if its model reads none.
    """
    spelling, value = getattr(value, "text", None), _as_toml_value(key, value)
    check_plain(value, key)
    if data_folder:
        value = move_paths(value, Path(), data_folder, key)
    section, _, rest = key.partition(".")
    if key == "extends":
        raise SettingError(key, "cannot be set from outside. Change it in the file.")
    if section in ("axes", "sample") and rest:
        return _set_varied(document, section, rest, value)
    if value is False and section in VARYING and rest.count(".") < 2:
        return extend(document, with_value({}, key, False))
    variants = table(document, "variants")
    if key in variants:
        labels = table(variants, key, f"variants.{key}")
        label = spelling if spelling in labels else _label(key, labels, value)
        return {**document, "variants": {**variants, key: {label: labels[label]}}}
    key = setting_key(key, variants)
    if section == "variants" and rest.count(".") >= 2:
        name, label, inner = rest.split(".", 2)
        entries = table(table(variants, name, f"variants.{name}"), label, f"variants.{name}.{label}")
        return with_value(document, f"variants.{name}.{label}", {**entries, inner: value})
    document = with_value(document, key, value)
    return _pin_variants(_pin_sample(_pin_axes(document, key, value), key), key, value)


def _set_varied(document: Document, section: str, key: str, value: Any) -> Document:
    entries = varied(document, section)
    owner, _, part = key.rpartition(".")
    if part in RANGE_KEYS and isinstance(entries.get(owner), dict):
        return extend(document, {section: {owner: {part: value}}})
    if value is False:
        return extend(document, {section: {key: False}})
    return {**document, section: {**entries, key: value}}


def _label(axis: str, labels: Document, value: Any) -> str:
    """A number chooses the one label that stands for it."""
    if (label := as_text(value)) in labels:
        return label
    if len(equal := [label for label in labels if constant(label) == value]) == 1:
        return equal[0]
    raise SettingError(axis, f"'{label}' is not one of its variants. {suggest(label, labels)}")


def _pin_axes(document: Document, key: str, value: Any) -> Document:
    """An axis over the key keeps its column, with the one value."""
    if "axes" not in document:
        return document
    axes: Document = {}
    for joined, points in varied(document, "axes").items():
        keys = split_keys(joined)
        if any(key.startswith(swept + ".") for swept in keys):
            raise SettingError(key, f"the axis {joined} replaces it. Set axes.{joined} instead.")
        kept = [k for k, swept in enumerate(keys) if not within(swept, key)]
        if key in keys:
            axes[key] = [value]
        if kept and len(kept) < len(keys) and isinstance(points, list):
            if all(isinstance(point, list) and len(point) == len(keys) for point in points):
                points = [[point[k] for k in kept] if len(kept) > 1 else point[kept[0]] for point in points]
            points = list({as_text(point): point for point in points}.values())
        if kept:
            axes[", ".join(keys[k] for k in kept)] = points
    return {**document, "axes": axes}


def _pin_sample(document: Document, key: str) -> Document:
    if "sample" not in document:
        return document
    entries = varied(document, "sample").items()
    kept = {name: item for name, item in entries if "." not in name or not within(name, key)}
    if any("." in name for name in kept):
        return {**document, "sample": kept}
    return {name: item for name, item in document.items() if name != "sample"}


def _pin_variants(document: Document, key: str, value: Any) -> Document:
    def pinned(entries: Any) -> Any:
        if not isinstance(entries, dict):
            return entries  # reported when the variants are read
        return {
            name: with_value(item, key.removeprefix(name + "."), value, name) if within(key, name) else item
            for name, item in entries.items()
            if not within(name, key)
        }

    variants = {
        name: {label: pinned(entries) for label, entries in labels.items()} if isinstance(labels, dict) else labels
        for name, labels in table(document, "variants").items()
    }
    return {**document, "variants": variants} if variants else document
