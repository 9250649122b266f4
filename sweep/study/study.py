"""A study: one case's settings, and the axes that vary them."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, SettingError
from sweep.study import document as documents
from sweep.study.axes import Axis, as_text, read_axes, read_variants, refuse_overlaps
from sweep.study.block import Block
from sweep.study.data import DataFiles
from sweep.study.document import Document, with_value, within
from sweep.study.exclude import excluded, read_rules
from sweep.study.overrides import override
from sweep.study.sample import read_sample
from sweep.study.settings import STUDY_KEYS, Settings, UnknownKeyError, check_keys, validate
from sweep.study.values import Swept

MAX_CASES = 10**9
BLOCK_CASES = 16_384
DEFAULT_MODEL = "relaxation"

SchemaOf = Callable[[str], type[Settings]]


class Study:
    """A validated study. `name` and `len()` are public; the rest belongs to the engine."""

    def __init__(
        self, path: Path, document: Document, origins: Mapping[str, str], files: DataFiles, schema_of: SchemaOf
    ) -> None:
        self.path, self.document, self.origins, self.files = path, document, origins, files
        self._schema_of = schema_of
        self.name = document.get("name", path.stem)
        self.model = document.get("model", DEFAULT_MODEL)
        self.base = {key: value for key, value in document.items() if key not in STUDY_KEYS}
        try:
            self._check_name()
            self.schema = schema = schema_of(as_text(self.model))
            check_keys(schema, "", self.base)
            self.axes = [*read_axes(schema, document), *read_sample(schema, document)]
            self.axes += read_variants(schema, document)
            self._check_axes()
            self._rules, warnings = read_rules(document, self.axes)
        except SettingError as error:
            raise InputError(self.describe(error)) from None
        self.warnings = [self.describe(warning) for warning in warnings]
        self._numeric = {k: axis for k, axis in enumerate(self.axes) if axis.entries is None}
        self._discrete = {k: axis for k, axis in enumerate(self.axes) if axis.entries is not None}

    @staticmethod
    def read(path: Path, schema_of: SchemaOf) -> "Study":
        return Study(path, *documents.read(path), DataFiles(Path(os.path.abspath(path.parent))), schema_of)

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Study":
        document, origins = self.document, dict(self.origins)
        for key, value in overrides.items():
            origins = {known: file for known, file in origins.items() if not within(known, key)}
            origins[key] = f"{self.path} (--set)"
            try:
                document = override(document, key, value, self.files.folder)
            except SettingError as error:
                raise InputError(f"{self.path} (--set): {error}") from None
        return Study(self.path, document, origins, self.files, self._schema_of) if overrides else self

    def _check_name(self) -> None:
        name = self.name
        is_folder_name = isinstance(name, str) and name.strip(". ") and len(name.encode()) <= 200
        if not is_folder_name or any(letter in "/\\" or not letter.isprintable() for letter in name):
            raise SettingError("name", f"{name!r} cannot name a folder. Give short text without slashes.")

    def _check_axes(self) -> None:
        refuse_overlaps(self.axes)
        for axis in self.axes:
            if any(within(key, "output") for key in axis.keys):
                raise SettingError(axis.source, "[output] decides no answer, so it cannot vary. Set it once.")
        if (count := math.prod(map(len, self.axes))) > MAX_CASES:
            raise SettingError("axes", f"they make {count:,} cases; the limit is {MAX_CASES:,}. Use [sample].")

    def describe(self, error: SettingError) -> str:
        """The message, with the file that last set the key."""
        file = str(self.path)
        for known, origin in self.origins.items():
            if f".{error.key}." in f".{known}." or error.key.startswith(known + "."):
                file = origin
        return f"{file}: {error}"

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Each axis's column, with the values that it takes."""
        return {name: cells for axis in self.axes for name, cells in axis.cells.items()}

    def __len__(self) -> int:
        if not self._rules:
            return math.prod(map(len, self.axes))
        return sum(count for _, _, count in self._points())

    def __repr__(self) -> str:
        return f"Study({self.name!r}, axes={list(self.columns)})"

    def _points(self) -> Iterator[tuple[tuple[int, ...], dict[str, np.ndarray], int]]:
        """A point of each discrete axis, and a stretch of the grid of the numeric ones."""
        shape = tuple(map(len, self._numeric.values()))
        size = math.prod(shape)
        for choice in itertools.product(*(range(len(axis)) for axis in self._discrete.values())):
            for first in range(0, size, BLOCK_CASES):
                flat = np.arange(first, min(size, first + BLOCK_CASES))
                along = dict(zip(self._numeric, np.unravel_index(flat, shape) if shape else (), strict=True))
                points = dict(zip(self._discrete, choice, strict=True)) | along
                kept = ~excluded(self._rules, points, len(flat))
                numbers = {
                    key: cells[along[k][kept]] for k, axis in self._numeric.items() for key, cells in axis.cells.items()
                }
                if kept.any():
                    yield choice, numbers, int(kept.sum())

    def blocks(self) -> Iterator[Block]:
        """Every case, a block at a time."""
        return itertools.starmap(self._block, self._points())

    def blocks_at(self, points: Sequence[Mapping[str, Any]]) -> Iterator[Block]:
        """The cases with the given axis columns. Numbers may lie off the grid."""
        groups: dict[tuple[int, ...], list[Mapping[str, Any]]] = {}
        for point in points:
            groups.setdefault(tuple(_find(axis, point) for axis in self._discrete.values()), []).append(point)
        keys = [key for axis in self._numeric.values() for key in axis.cells]
        for choice, group in groups.items():
            numbers = {key: np.array([float(point[key]) for point in group]) for key in keys}
            yield self._block(choice, numbers, len(group))

    def case_document(self, choice: tuple[int, ...], numbers: Mapping[str, Any]) -> Document:
        entries = dict(numbers)
        for axis, point in zip(self._discrete.values(), choice, strict=True):
            entries |= axis.entries[point]  # type: ignore[index]
        document = self.base
        for key in sorted(entries, key=lambda key: key.count(".")):  # a table first, then keys inside it
            document = with_value(document, key, entries[key])
        return document

    def _block(self, choice: tuple[int, ...], numbers: dict[str, np.ndarray], count: int) -> Block:
        cells, labels = {}, {}
        for axis, point in zip(self._discrete.values(), choice, strict=True):
            chosen = {name: values[point : point + 1].tolist()[0] for name, values in axis.cells.items()}
            cells |= chosen
            labels |= chosen if axis.is_variant else {}
        swept = {key: Swept(key) for key in numbers}
        settings: Settings | SettingError
        try:
            settings = validate(self.schema, self.case_document(choice, swept), self.files)
            deciding: Any = {name: value for name, value in settings if name != "output"}
        except UnknownKeyError as error:
            raise InputError(self.describe(error)) from None
        except SettingError as error:
            settings, deciding = error, ["invalid", self.base, cells, swept]
        identity = {"model": self.schema.revision, "labels": labels, "settings": deciding}
        return Block(count, settings, numbers, cells, identity)


def _find(axis: Axis, point: Mapping[str, Any]) -> int:
    wanted = [as_text(point[name]) for name in axis.cells]
    rows = zip(*(cells.tolist() for cells in axis.cells.values()), strict=True)
    for number, row in enumerate(rows):
        if list(map(as_text, row)) == wanted:
            return number
    raise InputError(f"{axis.source} has no point {', '.join(wanted)}.")
