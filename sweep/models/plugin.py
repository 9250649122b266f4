"""Fit a model that solves one case at a time to the engine, which deals in batches."""

import hashlib
import time
import traceback
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Union, get_args, get_origin

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Discriminator, Field, Tag, create_model

from sweep.errors import SettingError, suggest
from sweep.models.base import STATUSES, TRAJECTORY, Accepted, BatchModel, Circumstances, Outcome, Reference, Rejected
from sweep.models.interface import Model
from sweep.study.block import Block
from sweep.study.expressions import Expression
from sweep.study.scope import Faults, Scope
from sweep.study.settings import STUDY_KEYS, Settings, validate
from sweep.study.values import Count, Section, Series, Swept, Value

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

COMMON_COLUMNS = {"objective": float, "solver": str, "iterations": int, "solve_seconds": float}
ARROW_TYPES = {float: pa.float64(), int: pa.int64(), bool: pa.bool_(), str: pa.string()}
RESERVED = ("case_id", "run", "status", "message", "trajectory", "has_trajectory")


@dataclass(frozen=True)
class Cases:
    """Plain tables, so that they unpickle before the model's source is loaded."""

    tables: tuple[dict[str, Any], ...]
    time_limit: float
    with_trajectories: bool

    granule: ClassVar[int] = 1
    ideal_count: ClassVar[int] = 256
    cost: ClassVar[float] = 1.0
    can_be_timed: ClassVar[bool] = True
    licence: ClassVar[None] = None
    most_threads: ClassVar[int] = 1

    @property
    def key(self) -> Hashable:
        return self.time_limit

    @property
    def nbytes(self) -> int:
        return 1000 * len(self)

    def memory(self, count: int) -> float:
        return 0.0

    def __len__(self) -> int:
        return len(self.tables)

    def take(self, cases: np.ndarray) -> "Cases":
        return replace(self, tables=tuple(self.tables[case] for case in cases))

    def join(self, others: Sequence["Cases"]) -> "Cases":
        return replace(self, tables=tuple(table for cases in (self, *others) for table in cases.tables))


def _options(kind: Any) -> list[Any]:
    """The types that a key takes, without their limits."""
    if get_origin(kind) is Annotated:
        return _options(get_args(kind)[0])
    if get_origin(kind) in (Union, types.UnionType):
        return [option for part in get_args(kind) for option in _options(part)]
    return [] if kind is type(None) else [kind]


def _shape(value: Any) -> str:
    """In brackets, which keeps it out of the key that an error names."""
    return "[table]" if isinstance(value, dict | BaseModel) else "[value]"


def _written_type(kind: Any) -> Any:
    options = _options(kind)
    tables = [option for option in options if isinstance(option, type) and issubclass(option, BaseModel)]
    others = [option for option in options if option not in tables]
    written: Any = Any
    if others and all(option in (float, int) for option in others):
        written = Value if float in others else Count
    elif len(others) == 1 and get_origin(others[0]) is list:
        written = types.GenericAlias(list, _written_type(get_args(others[0])[0]))
    if not tables:
        return written
    if len(tables) > 1 or (others and written is Any):
        return Any
    if not others:
        return _as_written(tables[0])
    either: Any = Annotated[written, Tag("[value]")] | Annotated[_as_written(tables[0]), Tag("[table]")]
    return Annotated[either, Discriminator(_shape)]


def _as_written(schema: type[BaseModel]) -> type[Section]:
    """The schema as a study may write it: any number can be an expression or an axis. Limits come later."""
    fields: dict[str, Any] = {}
    for name, field in schema.model_fields.items():
        default = ... if field.is_required() else field.get_default(call_default_factory=True)
        fields[name] = (_written_type(field.annotation), Field(default, alias=field.alias))
    return create_model(schema.__name__, __base__=Section, **fields)


def _computed(value: Any, key: str, scope: Scope, count: int) -> list[Any]:
    """For each case, what the study gives at a key, with numbers in place of expressions."""
    if isinstance(value, float | Swept | Expression | Series | tuple):
        numbers = np.broadcast_to(scope.evaluate(value, key).ravel(), count).tolist()
        # Whole numbers suit keys of either type, even in a strict schema.
        return [int(number) if number.is_integer() and abs(number) < 2**53 else number for number in numbers]
    if isinstance(value, list):
        items = [_computed(item, f"{key}.{place}", scope, count) for place, item in enumerate(value, 1)]
        return [[item[case] for item in items] for case in range(count)]
    if isinstance(value, Section):
        given = {
            field.alias or name: getattr(value, name)
            for name, field in type(value).model_fields.items()
            if name in value.model_fields_set
        }
        parts = {name: _computed(part, f"{key}.{name}", scope, count) for name, part in given.items()}
        return [{name: part[case] for name, part in parts.items()} for case in range(count)]
    return [value] * count


class Plugin(BatchModel):
    def __init__(self, kind: type[Model], reference: Reference) -> None:
        _check_declaration(kind)
        self._kind, self._table = kind, kind.table
        self._types = COMMON_COLUMNS | dict(kind.columns)
        self._instance: Model | None = None
        self.columns = pa.schema({name: ARROW_TYPES[own] for name, own in self._types.items()})
        written = _as_written(kind.Schema)
        is_optional = not any(field.is_required() for field in written.model_fields.values())
        table: Any = {kind.table: (written, written() if is_optional else ...)}
        self.settings = create_model("Settings", __base__=Settings, **table)
        source = hashlib.sha256(repr(reference.sources).encode()).hexdigest()
        self.settings.revision = f"{kind.__name__} {source if reference.sources else getattr(kind, 'revision', 1)}"

    @property
    def _model(self) -> Model:
        self._instance = self._instance or self._kind()
        return self._instance

    def _case(self, table: dict[str, Any]) -> Any:
        return validate(self._kind.Schema, table, prefix=self._table)

    def check_setup(self, settings: Settings) -> None:
        if given := sorted(settings.solver.model_dump(exclude_defaults=True, exclude={"time_limit"})):
            raise SettingError(
                f"solver.{given[0]}", f"this model chooses its own solver. Use the keys of [{self._table}]."
            )

    def prepare(self, block: Block) -> Iterator[Accepted | Rejected]:
        settings, count = block.settings, len(block)
        assert isinstance(settings, Settings)
        scope = Scope(settings.parameters, block.numbers, Faults(count))
        faults, tables = scope.faults, []
        try:
            scope.check_parameter_names()
            tables = _computed(getattr(settings, self._table), self._table, scope, count)
        except SettingError as error:
            faults.reject_all(error)
        for case, table in enumerate(tables):
            try:
                self._case(table)
            except SettingError as error:
                faults.errors[case], faults.valid[case] = error, False
        if not faults.valid.all():
            yield Rejected(np.flatnonzero(~faults.valid), faults.errors[~faults.valid])
        if len(valid := np.flatnonzero(faults.valid)):
            cases = Cases(tuple(tables), settings.solver.time_limit, settings.output.trajectories == "all")
            yield Accepted(valid, cases.take(valid))

    def solve(self, batch: Cases, circumstances: Circumstances) -> Outcome:
        rows, trajectories = [], []
        for case, table in enumerate(batch.tables):
            started = time.perf_counter()
            try:
                result = dict(self._model.solve(self._case(table)))
                trajectory, row = result.pop("trajectory", None), self._checked(result)
                if trajectory is not None and batch.with_trajectories:
                    trajectories.append(_long_table(case, trajectory))
            except (Exception, SystemExit) as error:
                row = {"status": "failed", "message": _describe(error)}
            rows.append({"solve_seconds": time.perf_counter() - started} | row)
        columns = {
            name: np.array([row.get(name) for row in rows], object) for name in ("status", "message", *self._types)
        }
        return Outcome(columns, pa.concat_tables(trajectories) if trajectories else None)

    def _checked(self, result: dict[str, Any]) -> dict[str, Any]:
        kinds = {"status": str, "message": str} | self._types
        if unknown := next((name for name in result if name not in kinds), None):
            raise ValueError(f"solve returned '{unknown}', which is not in `columns`. {suggest(unknown, kinds)}")
        row = {"status": "optimal"} | {name: kinds[name](value) for name, value in result.items() if value is not None}
        if row["status"] not in STATUSES:
            raise ValueError(f"solve returned the status '{row['status']}'. Choose from: {', '.join(STATUSES)}.")
        if row["status"] in ("infeasible", "unbounded"):
            row.pop("objective", None)
        elif row["status"] == "optimal" and not np.isfinite(row.get("objective", np.nan)):
            raise ValueError("solve returned no finite objective for an optimal case")
        return row

    def plot(self, batch: Cases, row: Mapping[str, Any], trajectory: "pl.DataFrame", figure: "Figure") -> None:
        arrays: dict[str, np.ndarray] = {}
        for part in trajectory.partition_by("name") if len(trajectory) else ():
            arrays |= {"time": part["time"].to_numpy(), part["name"][0]: part["value"].to_numpy()}
        self._model.plot(self._case(batch.tables[0]), row, arrays, figure)

    def summary(self, rows: "pl.LazyFrame") -> list[str]:
        try:
            return [str(sentence) for sentence in self._model.summary(rows)]
        except Exception as error:  # the results are stored, and must still be reported
            return [f"The model's summary failed: {_describe(error)}"]


def _check_declaration(kind: type[Model]) -> None:
    table, schema = getattr(kind, "table", None), getattr(kind, "Schema", None)
    taken = (*Settings.model_fields, *STUDY_KEYS, *dir(Settings))
    if not isinstance(table, str) or not table.isidentifier() or table in taken or table.startswith("_"):
        raise SettingError("model", f'{kind.__name__} needs a table of its own. Add a line like table = "my_model".')
    if not (isinstance(schema, type) and issubclass(schema, BaseModel)):
        raise SettingError("model", f"{kind.__name__} needs its keys. Add a class Schema(pydantic.BaseModel).")
    for name, own in kind.columns.items():
        if own not in ARROW_TYPES or name in RESERVED or "." in name:
            raise SettingError(
                "model", f"{kind.__name__}'s column '{name}' needs a free name, and float, int, bool or str."
            )


def _describe(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = "" if frame.filename == __file__ else f" ({frame.filename}, line {frame.lineno})"
    return f"{type(error).__name__}: {error}{place}"


def _long_table(case: int, trajectory: Mapping[str, Any]) -> pa.Table:
    times = np.asarray(trajectory["time"], float)
    series = {name: np.asarray(values, float) for name, values in trajectory.items() if name != "time"}
    if times.ndim != 1 or any(values.shape != times.shape for values in series.values()):
        raise ValueError("each entry of the trajectory must have one number for each time")
    size = len(times) * len(series)
    columns = {
        "case": np.full(size, case),
        "quantity": ["state"] * size,
        "name": np.repeat(list(series), len(times)).tolist(),
        "time": np.tile(times, len(series)),
        "value": np.concatenate([times[:0], *series.values()]),
    }
    return pa.table({name: columns.get(name, pa.nulls(size)) for name in TRAJECTORY.names}).cast(TRAJECTORY)
