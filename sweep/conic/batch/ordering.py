"""Choose a fill-reducing order for a symmetric matrix: minimum degree or nested dissection.

Each method returns the position of each unknown in the elimination order.
"""

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sweep.conic.batch.elimination_tree import Edges, EliminationTree
from sweep.conic.program import Indices
from sweep.conic.sparsity import compress

# Nested dissection is better above about this many multiplications per unknown, and minimum degree below.
DISSECTION_THRESHOLD = 500
WIDE_BAND = 100  # a mean distance of the entries from the diagonal above this predicts that dissection is better


def _graph(size: int, edges: Edges) -> sparse.csr_matrix:
    row_start, columns, _ = compress(np.concatenate(edges), np.concatenate(edges[::-1]), size, size)
    return sparse.csr_matrix((np.ones(len(columns), bool), columns, row_start), (size, size))


def _minimum_degree(size: int, edges: Edges) -> Indices:
    """Approximate minimum degree (AMD): Amestoy, Davis and Duff (1996), doi:10.1137/S0895479894278952.

    QDLDL gives its order only with a factorisation. So it gets the identity, with stored zeros in the pattern, which
    count as entries and cannot underflow.
    """
    diagonal = np.arange(size)
    upper = compress(np.append(np.maximum(*edges), diagonal), np.append(np.minimum(*edges), diagonal), size, size)
    trial = sparse.csc_matrix(
        ((upper.columns == upper.rows).astype(float), upper.columns, upper.row_start), (size, size)
    )
    return np.argsort(qdldl.Solver(trial, upper=True).factors()[2])


def _nested_dissection(size: int, edges: Edges) -> Indices:
    """By METIS: Karypis and Kumar (1998), doi:10.1137/S1064827595287997."""
    try:
        import pymetis
    except ImportError:  # it has no wheels for some platforms
        return _minimum_degree(size, edges)

    graph = _graph(size, edges)
    options = pymetis.Options(ufactor=400)  # parts may be uneven, which finds smaller separators
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices), options=options)[1])


def _has_wide_band(size: int, edges: Edges) -> bool:
    """Measured in the reversed order of Cuthill and McKee (1969), doi:10.1145/800195.805928, which is cheap."""
    if size < 10 * WIDE_BAND:
        return False
    position = np.argsort(reverse_cuthill_mckee(_graph(size, edges), symmetric_mode=True))
    return bool(np.abs(position[edges[0]] - position[edges[1]]).sum() > WIDE_BAND * len(edges[0]))


def choose_ordering(size: int, first: Indices, second: Indices) -> EliminationTree:
    """The elimination tree in the better order, for a matrix with the entries (first[k], second[k])."""
    edges = first[first != second], second[first != second]
    # The bandwidth predicts the better method. The other is tried only if the work contradicts that prediction.
    seems_wide = _has_wide_band(size, edges)
    likely, other = (_nested_dissection, _minimum_degree) if seems_wide else (_minimum_degree, _nested_dissection)
    trees = [EliminationTree.of(likely(size, edges), edges)]
    if seems_wide != (trees[0].multiplications > DISSECTION_THRESHOLD * size):
        trees.append(EliminationTree.of(other(size, edges), edges))
    return min(trees, key=lambda tree: tree.multiplications)
