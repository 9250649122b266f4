"""Once per sparsity pattern: lay out the supernodal LDL' factor of a quasi-definite matrix."""

from typing import NamedTuple

import numpy as np

from sweep.conic.batch.lanes import Buffer
from sweep.conic.batch.tree import Elimination, postorder
from sweep.conic.jit import entry_point, kernel
from sweep.conic.program import Indices

# Wider supernodes are cut, so that the rows that update one stay in the fastest cache.
MAX_WIDTH = 16
CACHED_ENTRIES = 100_000  # a larger factor is read from main memory, where each stored zero costs more


class Supernodes(NamedTuple):
    """Supernode J is a dense panel, stored by rows: its own columns' rows first, then those below."""

    total: int
    first_column: Buffer
    panel_start: Buffer
    row_start: Buffer
    rows: Buffer
    # The matrix's entries in J: which, and where in the panels each goes.
    entry_start: Buffer
    entry: Buffer
    entry_slot: Buffer
    # The earlier supernodes that update J, with UPDATE_FIELDS numbers each.
    update_start: Buffer
    updates: Buffer


# Of the source: its width, its panel, and where in it and in `rows` the rows among J's columns begin.
# Then where in `rows` those end, and where all its rows end.
UPDATE_FIELDS = 6


def ragged_range(counts: Indices) -> tuple[Indices, Indices]:
    """For runs of the given lengths: the run of each element, and its place in the run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - starts(counts)[owner]


def starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


@kernel
def _cost(width: int, below: int, memory: float) -> float:
    """Of a supernode in one iteration, in nanoseconds: its bookkeeping, its updates, its panel and its memory."""
    height = width + below
    updates = below * (6 + (below + 1) / 2 * (0.9 + 0.33 * width))
    return 40 + updates + height * width * (0.25 * width + memory)


@entry_point
def _merge_cheap(parent: Indices, count: Indices, first_column: Indices, memory: float) -> int:
    """Merge supernodes into their parents where storing zeros saves time. Returns how many are left."""
    kept = 0
    for node in range(len(first_column) - 1):
        first, end = first_column[node], first_column[node + 1]
        while kept and parent[first - 1] < end and end - first_column[kept - 1] <= MAX_WIDTH:
            earlier, below = first_column[kept - 1], count[end - 1] - 1
            apart = _cost(first - earlier, count[first - 1] - 1, memory) + _cost(end - first, below, memory)
            if parent[first - 1] < 0 or _cost(end - earlier, below, memory) >= apart:
                break
            first, kept = earlier, kept - 1
        first_column[kept] = first
        kept += 1
    return kept


def _find_supernodes(elimination: Elimination) -> Indices:
    """The first column of each supernode, and the number of columns at the end."""
    count, size = elimination.count, len(elimination.count)
    continues = (elimination.parent[:-1] == np.arange(1, size)) & (count[:-1] == count[1:] + 1)
    run_start = np.flatnonzero(np.concatenate([[True], ~continues]))
    _, place = ragged_range(np.diff(run_start, append=size))
    first_column = np.append(np.flatnonzero(place % MAX_WIDTH == 0), size)
    memory = 5.0 if count.sum() < CACHED_ENTRIES else 25.0
    return np.append(first_column[: _merge_cheap(elimination.parent, count, first_column, memory)], size)


def group_columns(elimination: Elimination) -> tuple[Elimination, Indices]:
    """An order with the same fill in which supernodes are consecutive, and their first columns."""
    # The child with the longest column is the one best merged with its parent, so it comes last.
    elimination = elimination.renumbered(
        postorder(elimination.parent, np.ones_like(elimination.count), elimination.count)
    )
    first_column = _find_supernodes(elimination)
    # Now small subtrees go last, so that they are still in the cache when their parent needs them.
    supernode, parent = elimination.groups(first_column)
    moved_to, size = postorder(parent, np.diff(first_column)), len(supernode)
    rank = np.arange(size) + (moved_to - first_column[:-1])[supernode]
    return elimination.renumbered(rank), np.append(np.sort(moved_to), size)


def lay_out(elimination: Elimination, first_column: Indices, first: Indices, second: Indices) -> Supernodes:
    """Entry k of the matrix joins the positions `first[k]` and `second[k]`. No pair may repeat."""
    size = len(elimination.count)
    width, height = np.diff(first_column), elimination.heights(first_column)
    nodes = np.arange(len(width) + 1)
    supernode_of, rows = np.repeat(nodes[:-1], width), elimination.rows_of_groups(first_column)
    row_start, panel_start = starts(height), starts(height * width)
    owner = np.repeat(nodes[:-1], height)

    row, column = np.maximum(first, second), np.minimum(first, second)
    node = supernode_of[column]
    local_row = np.searchsorted(owner * size + rows, node * size + row) - row_start[node]
    slot = panel_start[node] + local_row * width[node] + column - first_column[node]
    entry = np.argsort(slot)

    target = supernode_of[rows]
    run = np.flatnonzero(np.diff(owner * size + target, prepend=-1))
    run_end = np.append(run[1:], len(rows))
    chosen = np.flatnonzero(target[run] != owner[run])
    chosen = chosen[np.argsort(target[run[chosen]], kind="stable")]
    run, run_end = run[chosen], run_end[chosen]
    source = owner[run]
    at = panel_start[source] + (run - row_start[source]) * width[source]
    updates = np.column_stack([width[source], panel_start[source], at, run, run_end, row_start[source + 1]])
    arrays = (
        *(first_column, panel_start, row_start, rows),
        *(np.searchsorted(node[entry], nodes), entry, slot[entry]),
        *(np.searchsorted(target[run], nodes), updates.ravel()),
    )
    return Supernodes(len(width), *map(Buffer.of_indices, arrays))
