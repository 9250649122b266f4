"""The one schema of a folder's rows: the id, the settings that vary, the result, and the run.

Where a folder holds several versions of a study, every setting in which they differ is a column. Its value
for a row comes from the study of the run that stored the row.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from sweep.errors import InputError, SettingError
from sweep.models.base import BatchModel
from sweep.study.axes import are_whole, as_text, constant
from sweep.study.document import Document, leaves, value_at
from sweep.study.settings import locate
from sweep.study.study import Study
from sweep.study.values import Swept, is_number

OUTCOME = pa.schema({"status": pa.string(), "message": pa.string()})
RUN = pa.field("run", pa.int64())
ID = pa.field("case_id", pa.string())
HAS_TRAJECTORY = pa.field("has_trajectory", pa.bool_())
REVISION = "model.revision"

_TYPES = {"i": pa.int64(), "f": pa.float64(), "b": pa.bool_(), "O": pa.string()}
_AS_CELL: dict[pa.DataType, Callable[[Any], Any]] = {pa.string(): as_text, pa.float64(): float}


def result_schema(model: BatchModel) -> pa.Schema:
    return pa.schema([*OUTCOME, *model.columns])


def axis_schema(study: Study) -> pa.Schema:
    taken = {ID.name, HAS_TRAJECTORY.name, RUN.name, *result_schema(study.model).names}
    if clash := next((name for name in study.columns if name in taken), None):
        problem = f"'{clash}' is a column of the results. Give the axis another name."
        raise InputError(study.describe(SettingError(f"variants.{clash}", problem)))
    return pa.schema({name: _TYPES[cells.dtype.kind] for name, cells in study.columns.items()})


def to_array(values: Any, wanted: pa.DataType) -> pa.Array:
    """NaN becomes null."""
    return pa.array(values, from_pandas=True).cast(wanted)


def _widest(types: set[pa.DataType]) -> pa.DataType:
    if len(types) == 1:
        return next(iter(types))
    return pa.float64() if types == {pa.int64(), pa.float64()} else pa.string()


def _profile(study: Study) -> dict[str, dict[str, set[str]]]:
    """For each key and each combination of variants, the values that the key takes."""
    profile: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for choice in study.choices():
        labels = as_text(study.labels(choice))
        for key, value in leaves(study.full_settings(choice)):
            if value not in ({}, []) and not key.startswith("output."):
                profile[key][labels].add(_comparable(value))
    return profile


def _comparable(value: Any) -> str:
    number = constant(value)
    return as_text(_without_marks(value) if number is None else number)


def _without_marks(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_marks(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_marks(item) for item in value]
    return f"<{value.key}>" if isinstance(value, Swept) else value


def _differing_keys(studies: list[Study]) -> list[str]:
    profiles = [_profile(study) for study in studies]

    def differs(key: str) -> bool:
        own = [profile.get(key, {}) for profile in profiles]
        if len({frozenset().union(*by_labels.values()) for by_labels in own}) > 1:
            return True
        labels = set().union(*own)
        return any(len({frozenset(by[name]) for by in own if name in by}) > 1 for name in labels)

    return sorted(filter(differs, set().union(*profiles)))


class Layout:
    def __init__(self, studies: Mapping[int, Study], revisions: Mapping[int, str]) -> None:
        """Both are by run. Runs of one version of the study share the object."""
        self._studies, self._revisions = studies, revisions
        self._settings: dict[tuple[int, tuple[int, ...]], Document] = {}
        versions = list({id(study): study for _, study in sorted(studies.items(), reverse=True)}.values())
        keys = [name for study in versions for name in study.columns]
        keys += _differing_keys(versions) if len(versions) > 1 else []
        settings = {key: _widest({t for study in versions for t in self._types(study, key)}) for key in keys}
        if len(set(revisions.values())) > 1:
            settings[REVISION] = pa.string()
        results = result_schema(versions[0].model)
        settings = {key: kind for key, kind in settings.items() if key not in results.names}
        self.schema = pa.schema([ID, *settings.items(), *results, HAS_TRAJECTORY, RUN])
        self._setting_names = list(settings)

    def _value(self, study: Study, choice: tuple[int, ...], key: str) -> Any:
        if "." not in key and key not in study.schema.model_fields:
            return None  # a variant axis that this version lacks
        if (id(study), choice) not in self._settings:
            self._settings[id(study), choice] = study.full_settings(choice)
        value = _without_marks(value_at(self._settings[id(study), choice], key))
        if isinstance(value, str) and not key.endswith(".contents") and locate(study.schema, key).numeric:
            number = constant(value)
            return value if number is None else number
        return value

    def _types(self, study: Study, key: str) -> set[pa.DataType]:
        if key in study.columns:
            return {_TYPES[study.columns[key].dtype.kind]}
        types = set()
        for value in (self._value(study, choice, key) for choice in study.choices()):
            if is_number(value):
                types.add(pa.int64() if locate(study.schema, key).is_count and are_whole(value) else pa.float64())
            elif value is not None:
                types.add(pa.bool_() if isinstance(value, bool) else pa.string())
        return types

    def conform(self, table: pa.Table) -> pa.Table:
        if table.schema.equals(self.schema):
            return table
        columns = []
        for field in self.schema:
            if field.name in table.column_names:
                columns.append(_converted(table[field.name], field.type))
            elif field.name in self._setting_names:
                columns.append(self._derive(table, field))
            else:
                columns.append(pa.nulls(len(table), field.type))
        return pa.table(columns, schema=self.schema)

    def keep_columns_of(self, schema: pa.Schema) -> None:
        """A column that was once stored stays, and never narrows."""
        for field in schema:
            at = self.schema.get_field_index(field.name)
            if at < 0:
                self.schema = self.schema.insert(1 + len(self._setting_names), field)
                self._setting_names.append(field.name)
            else:
                self.schema = self.schema.set(at, field.with_type(_widest({field.type, self.schema.field(at).type})))

    def _derive(self, table: pa.Table, field: pa.Field) -> pa.Array:
        if field.name == REVISION:
            return pa.array(map(self._revisions.get, table[RUN.name].to_pylist()), field.type)
        values = np.full(len(table), None, object)
        numbered = table.append_column("row", pa.array(range(len(table)), pa.int64()))
        for run in set(table[RUN.name].unique().to_pylist()) & set(self._studies):
            study = self._studies[run]
            own = numbered.filter(pa.array(table[RUN.name].to_numpy() == run))
            names = [RUN.name, *study.discrete_columns]
            groups = own.select([*names, "row"]).group_by(names, use_threads=False).aggregate([("row", "list")])
            for group in groups.to_pylist():
                value = self._value(study, study.choice_at(group), field.name)
                if value is not None:
                    values[group["row_list"]] = _AS_CELL.get(field.type, lambda same: same)(value)
        return pa.array(values.tolist()).cast(field.type)


def _converted(column: pa.ChunkedArray, wanted: pa.DataType) -> pa.ChunkedArray | pa.Array:
    if wanted == pa.string() and column.type != wanted:
        return pa.array([None if cell is None else as_text(cell) for cell in column.to_pylist()], wanted)
    return column.cast(wanted, safe=False)
