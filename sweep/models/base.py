"""What the engine needs from a model."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from sweep.errors import InputError, SettingError
from sweep.study.block import Block
from sweep.study.settings import Settings

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

ANSWERS = ("optimal", "infeasible", "unbounded")
STATUSES = (*ANSWERS, "inaccurate", "timeout", "failed", "invalid")
TRAJECTORY = pa.schema(
    {"case": pa.int64(), "quantity": pa.string(), "name": pa.string()}
    | dict.fromkeys(("tank", "period", "stage"), pa.int64())
    | dict.fromkeys(("time", "value"), pa.float64())
)


class Batch(Protocol):
    """Valid cases, reduced to all that a worker needs."""

    @property
    def key(self) -> Hashable:
        """Batches with the same key can be joined, and are solved faster together."""

    @property
    def ideal_count(self) -> int:
        """The most such cases that a task should hold."""

    @property
    def granule(self) -> int:
        """So many cases take hardly longer than one."""

    @property
    def cost(self) -> float:
        """Of one case, in any unit. The costliest are started first."""

    @property
    def can_be_timed(self) -> bool:
        """Whether a few such cases end within seconds, so that a plan can solve them as a sample."""

    @property
    def time_limit(self) -> float:
        """Seconds for one case."""

    @property
    def licence(self) -> str | None:
        """The licence of which a process takes one token to solve these cases."""

    @property
    def nbytes(self) -> int:
        """Its own size in the driver."""

    @property
    def most_threads(self) -> int:
        """How many cores it could put to use."""

    def memory(self, count: int) -> float:
        """Bytes that a worker needs to solve so many of these cases at once."""

    def __len__(self) -> int: ...

    def take(self, cases: np.ndarray) -> Self: ...

    def join(self, others: Sequence[Self]) -> Self: ...


@dataclass(frozen=True)
class Circumstances:
    peers: int = 1  # how many such cases the run has at hand, so that no choice depends on how they are cut up
    threads: int = 1


@dataclass(frozen=True)
class Accepted:
    cases: np.ndarray  # their places in the block
    batch: Any


@dataclass(frozen=True)
class Rejected:
    cases: np.ndarray
    errors: np.ndarray  # a SettingError for each


@dataclass(frozen=True)
class Outcome:
    """`columns` has `status`, `message` and the model's own. NaN and None both mean no value."""

    columns: dict[str, np.ndarray]
    trajectories: pa.Table | None = None  # as in TRAJECTORY, where `case` is the place in the batch


class Reference(NamedTuple):
    """All that any process needs to load a model."""

    name: str  # of a built-in model, or module:Class
    sources: tuple[tuple[str, str], ...] = ()  # paths and their text
    root: str = ""  # where those paths were found


class BatchModel:
    reference: Reference
    settings: type[Settings]
    columns: pa.Schema
    warnings: Sequence[SettingError] = ()

    def prepare(self, block: Block) -> Iterator[Accepted | Rejected]:
        """Check each case of a block whose settings fit the schema. Runs in the driver, so it must be quick."""
        raise NotImplementedError

    def solve(self, batch: Any, circumstances: Circumstances) -> Outcome:
        raise NotImplementedError

    def to_cvxpy(self, batch: Any) -> Any:
        raise InputError("only a convex model can be given as a CVXPY problem. Use sweep.solve instead.")

    def plot(self, batch: Any, row: Mapping[str, Any], trajectory: "pl.DataFrame", figure: "Figure") -> None:
        """Draw one case, if the model has a figure of its own."""

    def steps_between(self, axis: str, low: Mapping[str, Any], high: Mapping[str, Any]) -> list[float] | None:
        """For an axis that the model rounds: the value to try between two rows, or an empty list if none is left."""
        return None

    def summary(self, rows: "pl.LazyFrame") -> list[str]:
        return []

    def check_setup(self, settings: Any) -> None:
        """Raise a SettingError if this installation cannot solve such cases."""

    def warm_up(self, notify: Callable[[str], None]) -> None:
        """Do once what every worker would otherwise do."""

    def load(self) -> None:
        """Import what solving needs, so that no case's time limit pays for it."""
