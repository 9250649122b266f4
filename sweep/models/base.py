"""What the engine needs from a model."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyarrow as pa

from sweep.study.block import Block
from sweep.study.settings import Settings

ANSWERS = ("optimal", "infeasible", "unbounded")


class Batch(Protocol):
    """Valid cases, reduced to all that a worker needs."""

    @property
    def key(self) -> Hashable:
        """Batches with the same key can be joined, and are solved faster together."""

    @property
    def ideal_count(self) -> int:
        """How many such cases make a good task: a fraction of a second's work, within memory."""

    def __len__(self) -> int: ...

    def take(self, cases: np.ndarray) -> Self: ...

    def join(self, others: Sequence[Self]) -> Self: ...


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
    trajectories: pa.Table | None = None  # with the case's place in the batch as the column `case`


class Model:
    settings: ClassVar[type[Settings]]
    columns: ClassVar[pa.Schema]

    def prepare(self, block: Block) -> Iterator[Accepted | Rejected]:
        """Check each case of a block whose settings fit the schema. Runs in the driver, so it must be quick."""
        raise NotImplementedError

    def solve(self, batch: Any) -> Outcome:
        raise NotImplementedError

    def check_setup(self, settings: Any) -> None:
        """Raise a SettingError if this installation cannot solve such cases."""

    def warm_up(self, notify: Callable[[str], None]) -> None:
        """Do once what every worker would otherwise do."""
