"""Once per sparsity pattern: order a quasi-definite matrix and lay out its supernodal LDL' factor."""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from sweep.conic.batch.lanes import Buffer
from sweep.conic.program import Indices

# Wider supernodes are cut, because columns of one supernode update each other without register blocking.
MAX_WIDTH = 8


class Supernodes(NamedTuple):
    """Supernode J is a dense panel, stored by rows: its own columns' rows first, then those below."""

    total: int
    first_column: Buffer
    panel_start: Buffer
    row_start: Buffer
    rows: Buffer
    # The earlier supernodes that update J: which, their first row among J's columns, and how many such rows.
    update_start: Buffer
    update_source: Buffer
    update_row: Buffer
    update_count: Buffer


def ragged_range(counts: Indices) -> tuple[Indices, Indices]:
    """For runs of the given lengths: the run of each element, and its place in the run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - starts(counts)[owner]


def starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


class Factorisation:
    """The structure of the factor of a symmetric matrix with off-diagonal entries at (`rows`, `columns`)."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        lower, order = _ordered_factor(size, rows, columns)
        self.size = size
        self.position = np.argsort(order)  # of each unknown, in elimination order

        self._first_column = _find_supernodes(lower)
        self._width = np.diff(self._first_column)
        self._supernode_of = np.repeat(np.arange(len(self._width)), self._width)
        leading = self._first_column[:-1]
        height = np.diff(lower.indptr)[leading]
        owner, place = ragged_range(height)
        panel_rows = lower.indices[lower.indptr[leading][owner] + place]
        self._row_keys = owner * size + panel_rows
        self._row_start = starts(height)
        self._panel_start = starts(height * self._width)
        self.entries = int(self._panel_start[-1])
        self.multiplications = float(np.sum(np.diff(lower.indptr).astype(float) ** 2)) / 2

        target = self._supernode_of[panel_rows]
        run = np.flatnonzero(np.diff(owner * size + target, prepend=-1))
        run_length = np.diff(run, append=len(owner))
        updates = np.flatnonzero(target[run] != owner[run])
        updates = updates[np.argsort(target[run[updates]], kind="stable")]
        run, run_length = run[updates], run_length[updates]
        update_start = np.searchsorted(target[run], np.arange(len(self._width) + 1))
        arrays = (self._first_column, self._panel_start, self._row_start, panel_rows)
        self.supernodes = Supernodes(
            len(self._width),
            *map(Buffer.of_indices, (*arrays, update_start, owner[run], place[run], run_length)),
        )

    def slots(self, first: Indices, second: Indices) -> Indices:
        """Where the entries that join two positions are stored."""
        row, column = np.maximum(first, second), np.minimum(first, second)
        supernode = self._supernode_of[column]
        local_row = np.searchsorted(self._row_keys, supernode * self.size + row) - self._row_start[supernode]
        local_column = column - self._first_column[supernode]
        return self._panel_start[supernode] + local_row * self._width[supernode] + local_column


def _ordered_factor(size: int, rows: Indices, columns: Indices) -> tuple[sparse.csc_matrix, Indices]:
    """QDLDL's AMD ordering and the pattern of L with its diagonal, read off a trial factorisation."""
    diagonal = np.arange(size)
    low = np.concatenate([np.minimum(rows, columns), diagonal])
    high = np.concatenate([np.maximum(rows, columns), diagonal])
    # Stored zeros count as entries, and keep the arithmetic clear of underflow.
    trial = sparse.csc_matrix((np.concatenate([np.zeros(len(rows)), np.ones(size)]), (low, high)))
    lower, _, order = qdldl.Solver(trial, upper=True).factors()
    lower.data[:] = 1.0
    lower = sparse.csc_matrix(lower + sparse.identity(size, format="csc"))
    lower.sort_indices()
    return lower, np.asarray(order)


def _find_supernodes(lower: sparse.csc_matrix) -> Indices:
    """The first column of each run of columns with one pattern, and the number of columns at the end."""
    size = lower.shape[0]
    count = np.diff(lower.indptr)
    second_row = lower.indices[lower.indptr[:-2] + 1]
    continues = (second_row == np.arange(1, size)) & (count[:-1] == count[1:] + 1)
    run_start = np.flatnonzero(np.concatenate([[True], ~continues]))
    _, place = ragged_range(np.diff(run_start, append=size))
    return np.append(np.flatnonzero(place % MAX_WIDTH == 0), size)
