"""An elimination order that keeps the factor of a symmetric matrix sparse, and that factor's pattern."""

from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sweep.conic.jit import entry_point
from sweep.conic.program import Indices

# Minimum degree is best on chains, and dissection from about this many multiplications per unknown.
WORTH_DISSECTING = 500
WIDE_BAND = 100  # the mean distance of the entries from the diagonal at which that is to be expected


@entry_point
def _elimination_tree(start: Indices, earlier: Indices, parent: Indices, count: Indices, mark: Indices) -> None:
    """Each row of L is the part of the tree between the row's own entries and its diagonal."""
    for row in range(len(parent)):
        parent[row], count[row], mark[row] = -1, 1, row
        for entry in range(start[row], start[row + 1]):
            column = earlier[entry]
            while mark[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                count[column] += 1
                mark[column] = row
                column = parent[column]


@entry_point
def _postorder(parent: Indices, heir: Indices, below: Indices, rank: Indices, free: Indices) -> None:
    """Number each subtree consecutively, with a node's heir just before it. `below` must be ones."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            below[parent[node]] += below[node]
    last = len(parent) - 1
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            rank[node] = last
            last -= below[node]
        elif heir[parent[node]] == node:
            rank[node] = rank[parent[node]] - 1
        else:
            rank[node] = free[parent[node]]
            free[parent[node]] -= below[node]
        free[node] = rank[node] - 1 - (below[heir[node]] if heir[node] >= 0 else 0)


@entry_point
def _fill_rows(
    start: Indices, earlier: Indices, group: Indices, group_parent: Indices, at: Indices, mark: Indices, rows: Indices
) -> None:
    """Append each row to every group of columns that has entries in it. `at` is where each group goes on."""
    for row in range(len(group)):
        mark[group[row]] = row
        rows[at[group[row]]] = row
        at[group[row]] += 1
        for entry in range(start[row], start[row + 1]):
            node = group[earlier[entry]]
            while mark[node] != row:
                mark[node] = row
                rows[at[node]] = row
                at[node] += 1
                node = group_parent[node]


def _whole(size: int, value: int = 0) -> Indices:
    return np.full(size, value, np.int32)


@dataclass(frozen=True)
class Elimination:
    """All but `position` go by place in the order."""

    position: Indices  # of each unknown
    parent: Indices
    count: Indices  # of entries in each column of L, with its diagonal
    lower: sparse.csr_matrix  # the matrix below its diagonal

    @staticmethod
    def of(position: Indices, first: Indices, second: Indices) -> "Elimination":
        size, a, b = len(position), position[first], position[second]
        lower = sparse.csr_matrix((np.ones(len(a), bool), (np.maximum(a, b), np.minimum(a, b))), (size, size))
        parent, count = _whole(size), _whole(size)
        _elimination_tree(lower.indptr, lower.indices, parent, count, _whole(size))
        return Elimination(position, parent, count, lower)

    @property
    def multiplications(self) -> float:
        return float(np.sum(self.count.astype(float) ** 2)) / 2

    def heights(self, first_column: Indices) -> Indices:
        return np.diff(first_column) - 1 + self.count[first_column[1:] - 1]

    def rows_of_groups(self, first_column: Indices) -> Indices:
        """For runs of columns that are stored with one pattern: the rows of each run, one run after another."""
        group = np.repeat(np.arange(len(first_column) - 1, dtype=np.int32), np.diff(first_column))
        height = self.heights(first_column)
        at, rows = (np.cumsum(height) - height).astype(np.int32), _whole(height.sum())
        group_parent = group[self.parent[first_column[1:] - 1]]
        _fill_rows(self.lower.indptr, self.lower.indices, group, group_parent, at, _whole(len(at), -1), rows)
        return rows


def _minimum_degree(size: int, first: Indices, second: Indices) -> Indices:
    """QDLDL's AMD, read off a trial factorisation. Stored zeros count as entries, and cannot underflow."""
    diagonal = np.arange(size)
    places = (np.append(np.minimum(first, second), diagonal), np.append(np.maximum(first, second), diagonal))
    trial = sparse.csc_matrix((np.append(np.zeros(len(first)), np.ones(size)), places))
    return np.argsort(qdldl.Solver(trial, upper=True).factors()[2])


def _graph(size: int, first: Indices, second: Indices) -> sparse.csr_matrix:
    links = (np.append(first, second), np.append(second, first))
    return sparse.csr_matrix((np.ones(len(links[0]), bool), links), (size, size))


def _dissection(size: int, first: Indices, second: Indices) -> Indices:
    import pymetis

    graph = _graph(size, first, second)
    options = pymetis.Options(ufactor=400)  # parts may be uneven, which finds smaller separators
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices), options=options)[1])


def _has_wide_band(size: int, first: Indices, second: Indices) -> bool:
    if size < 10 * WIDE_BAND:
        return False
    position = np.argsort(reverse_cuthill_mckee(_graph(size, first, second), symmetric_mode=True))
    return bool(np.abs(position[first] - position[second]).sum() > WIDE_BAND * len(first))


def eliminate(size: int, first: Indices, second: Indices) -> Elimination:
    """For a matrix whose entries join `first` with `second`."""
    first, second = first[first != second], second[first != second]
    # The band gives a guess at the better method. The other is tried only if the fill belies that guess.
    seems_wide = _has_wide_band(size, first, second)
    likely, other = (_dissection, _minimum_degree) if seems_wide else (_minimum_degree, _dissection)
    best = Elimination.of(likely(size, first, second), first, second)
    if seems_wide != (best.multiplications > WORTH_DISSECTING * size):
        rival = Elimination.of(other(size, first, second), first, second)
        best = min(best, rival, key=lambda elimination: elimination.multiplications)
    # The child with the longest column is the one best merged with its parent.
    rank, heir, by_count = _whole(size), _whole(size + 1, -1), np.argsort(best.count, kind="stable")
    heir[best.parent[by_count]] = by_count
    _postorder(best.parent, heir, _whole(size, 1), rank, _whole(size))
    return Elimination.of(rank[best.position], first, second)
