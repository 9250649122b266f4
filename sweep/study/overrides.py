"""`--set KEY=VALUE`: changes that win over the file, its axes and its variants."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, SettingError, suggest
from sweep.study.axes import RANGE_KEYS, as_text, split_keys, table
from sweep.study.document import SPACINGS, Document, check_plain, leaves, move_paths, with_value, within


def parse_assignment(text: str) -> tuple[str, Any]:
    """VALUE is read as TOML, or else taken as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, like --set time.step=0.5.")
    key = key.strip().replace('"', "")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value.strip()


def _as_toml_value(key: str, value: Any) -> Any:
    """Python callers may pass arrays, tuples and paths."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml_value(key, item) for item in value]
    if isinstance(value, dict):
        return {str(name): _as_toml_value(key, item) for name, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    check_plain(value, key)
    if not isinstance(value, str | int | float):
        raise SettingError(key, f"{value!r} cannot stand in a study. Give a number, text, a list or a table.")
    return value


def override(document: Document, key: str, value: Any, folder: Path) -> Document:
    value = move_paths(_as_toml_value(key, value), Path(), folder, key)
    section, _, rest = key.partition(".")
    if key == "extends":
        raise SettingError(key, "cannot be set from outside. Change it in the file.")
    if section in ("axes", "sample") and rest:
        entries = dict(leaves(table(document, section), stop_at=RANGE_KEYS))
        owner = next((name for name in entries if rest.startswith(name + ".")), None)
        if owner and (part := rest.removeprefix(owner + ".")) in RANGE_KEYS and isinstance(entries[owner], dict):
            kept = {k: v for k, v in entries[owner].items() if not (k in SPACINGS and part in SPACINGS)}
            rest, value = owner, {**kept, part: value}
        return {**document, section: {**entries, rest: value}}
    variants = table(document, "variants")
    if key in variants:
        labels, label = table(variants, key, f"variants.{key}"), as_text(value)
        if label not in labels:
            raise SettingError(key, f"'{label}' is not one of its variants. {suggest(label, labels)}")
        return {**document, "variants": {**variants, key: {label: labels[label]}}}
    if section == "variants" and rest.count(".") >= 2:
        name, label, inner = rest.split(".", 2)
        entries = table(table(variants, name, f"variants.{name}"), label, f"variants.{name}.{label}")
        return with_value(document, f"variants.{name}.{label}", {**entries, inner: value})
    document = with_value(document, key, value)
    return _pin_variants(_pin_sample(_pin_axes(document, key, value), key), key, value)


def _pin_axes(document: Document, key: str, value: Any) -> Document:
    """An axis over the key keeps its column, with the one value."""
    if "axes" not in document:
        return document
    axes: Document = {}
    for joined, points in leaves(table(document, "axes"), stop_at=RANGE_KEYS):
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
    entries = leaves(table(document, "sample"), stop_at=SPACINGS)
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
