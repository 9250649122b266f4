"""Valid cases as the driver holds them: pickled by one worker for another, with the facts that scheduling needs."""

import pickle
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sweep.models.base import Batch


class Traits(NamedTuple):
    """The properties of a `Batch`, which models/base.py describes."""

    cost: float
    min_task_size: int
    max_task_size: int
    can_be_timed: bool
    time_limit: float
    licence: str | None
    max_threads: int
    memory_of_one: float
    memory_of_few: float  # of `min_task_size` + 1 cases
    memory_per_case: float  # beyond those

    @staticmethod
    def of(batch: Batch) -> "Traits":
        fewest, most = batch.min_task_size, batch.max_task_size
        smallest = batch.take(np.arange(1)) if fewest == 1 < len(batch) else batch
        memory_of_few = batch.memory(fewest + 1)
        return Traits(
            batch.cost,
            fewest,
            most,
            bool(batch.can_be_timed),
            batch.time_limit,
            batch.licence,
            smallest.max_threads,
            batch.memory(1),
            memory_of_few,
            (batch.memory(fewest + 1 + most) - memory_of_few) / most,
        )

    def memory(self, count: int) -> float:
        if count == 1:
            return self.memory_of_one
        return self.memory_of_few + self.memory_per_case * max(0, count - self.min_task_size - 1)


# A batch and its cases' ids and axis values, both compressed, and the first and last + 1 of those cases that are meant.
# It is a plain tuple, because the driver handles very many.
Piece = tuple[bytes, bytes, int, int]


def pack_pieces(batch: Batch, case_columns: pa.RecordBatch, size: int) -> Iterator[Piece]:
    for first in range(0, len(batch), size):
        count = min(size, len(batch) - first)
        own = batch if count == len(batch) else batch.take(np.arange(first, first + count))
        columns = case_columns.slice(first, count).serialize()
        yield _compress(pickle.dumps(own, pickle.HIGHEST_PROTOCOL)), _compress(columns), 0, count


def _compress(contents: bytes | pa.Buffer) -> bytes:
    return len(contents).to_bytes(8) + pa.compress(contents, "zstd", asbytes=True)


def _decompress(compressed: bytes) -> pa.Buffer:
    return pa.decompress(compressed[8:], int.from_bytes(compressed[:8]), "zstd")


def unpack_batch(pieces: Sequence[Piece]) -> Batch:
    batches = []
    for pickled, _, first, last in pieces:
        batch = pickle.loads(_decompress(pickled))
        batches.append(batch if last - first == len(batch) else batch.take(np.arange(first, last)))
    if len(batches) > 1 and len({batch.key for batch in batches}) > 1:
        raise ValueError("batches with different keys have the same repr of the key")
    return join(batches)


def unpack_case_columns(pieces: Sequence[Piece], schema: pa.Schema) -> pa.Table:
    read = pa.ipc.read_record_batch
    return pa.Table.from_batches([read(_decompress(own), schema)[first:last] for _, own, first, last in pieces])


def join(batches: Sequence[Batch]) -> Batch:
    return batches[0].join(batches[1:]) if len(batches) > 1 else batches[0]


class Group:
    """Cases with one key. Those of a task are solved in one call of the model."""

    __slots__ = ("count", "nbytes", "peers", "pieces", "traits")

    def __init__(self, traits: Traits, pieces: list[Piece], count: int, peers: int) -> None:
        self.traits, self.pieces, self.count = traits, pieces, count
        self.peers = peers  # as in TaskContext
        # A piece counts in the group that has its first case.
        self.nbytes = sum([len(batch) + len(columns) for batch, columns, first, _ in pieces if not first])

    def extend(self, other: "Group") -> None:
        self.pieces += other.pieces
        self.count, self.peers, self.nbytes = (
            self.count + other.count,
            self.peers + other.peers,
            self.nbytes + other.nbytes,
        )

    def cut(self, count: int) -> "Group":
        """Remove the first cases, and return them."""
        taken, left = [], count
        while left:
            batch, columns, first, last = self.pieces.pop(0)
            end = min(last, first + left)
            taken.append((batch, columns, first, end))
            left -= end - first
            if end < last:
                self.pieces.insert(0, (batch, columns, end, last))
        group = Group(self.traits, taken, count, self.peers)
        self.count, self.nbytes = self.count - count, self.nbytes - group.nbytes
        return group

    def split(self, size: int) -> list["Group"]:
        """Remove all cases, and return them in groups of this size."""
        return [self.cut(min(size, self.count)) for _ in range(0, self.count, size)]
