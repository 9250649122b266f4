"""The elimination tree of a symmetric matrix in a given order, and what it tells of the factor's pattern."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sweep.conic.jit import entry_point
from sweep.conic.program import Indices

Links = tuple[Indices, Indices]  # the two unknowns of each entry off the diagonal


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


@entry_point
def _add_to_ancestors(parent: Indices, values: Indices) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            values[parent[node]] += values[node]


@entry_point
def _add_to_descendants(parent: Indices, values: Indices) -> None:
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            values[node] += values[parent[node]]


def _whole(size: int, value: int = 0) -> Indices:
    return np.full(size, value, np.int32)


def postorder(parent: Indices, width: Indices, sibling_key: Indices | None = None) -> Indices:
    """Where each node begins when every subtree is consecutive. Siblings go by their keys, or the largest first."""
    size = width.astype(np.int32)
    _add_to_ancestors(parent, size)
    order = np.lexsort((-size if sibling_key is None else sibling_key, parent))
    before = np.cumsum(size[order], dtype=np.int64) - size[order]
    start = _whole(len(parent))
    start[order] = before - before[np.searchsorted(parent[order], parent[order])]
    _add_to_descendants(parent, start)
    return start + size - width


def _below_diagonal(position: Indices, links: Links) -> tuple[Indices, Indices]:
    """Where each row starts, and the columns."""
    a, b = position[links[0]], position[links[1]]
    lower = sparse.csr_matrix((np.ones(len(a), bool), (np.maximum(a, b), np.minimum(a, b))), (len(position),) * 2)
    return lower.indptr, lower.indices


@dataclass(frozen=True)
class Elimination:
    links: Links
    position: Indices  # of each unknown; the rest go by position
    parent: Indices
    count: Indices  # of entries in each column of L, with its diagonal

    @staticmethod
    def of(position: Indices, links: Links) -> "Elimination":
        parent, count, mark = (_whole(len(position)) for _ in range(3))
        _elimination_tree(*_below_diagonal(position, links), parent, count, mark)
        return Elimination(links, position, parent, count)

    def renumbered(self, rank: Indices) -> "Elimination":
        """Children must stay before their parents, which leaves the fill as it is."""
        parent, count = np.empty_like(self.parent), np.empty_like(self.count)
        parent[rank], count[rank] = np.where(self.parent < 0, -1, rank[self.parent]), self.count
        return Elimination(self.links, rank[self.position], parent, count)

    @property
    def multiplications(self) -> float:
        return float(np.sum(self.count.astype(float) ** 2)) / 2

    def heights(self, first_column: Indices) -> Indices:
        return np.diff(first_column) - 1 + self.count[first_column[1:] - 1]

    def groups(self, first_column: Indices) -> tuple[Indices, Indices]:
        """For runs of columns that are stored with one pattern: the run of each column, and each run's parent."""
        group = np.repeat(np.arange(len(first_column) - 1, dtype=np.int32), np.diff(first_column))
        parent = self.parent[first_column[1:] - 1]
        return group, np.where(parent < 0, parent, group[parent])

    def rows_of_groups(self, first_column: Indices) -> Indices:
        """The rows of each run, one run after another."""
        height = self.heights(first_column)
        at, rows = (np.cumsum(height) - height).astype(np.int32), _whole(height.sum())
        lower = _below_diagonal(self.position, self.links)
        _fill_rows(*lower, *self.groups(first_column), at, _whole(len(at), -1), rows)
        return rows
