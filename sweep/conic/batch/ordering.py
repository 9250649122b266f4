"""An elimination order that keeps the factor of a symmetric matrix sparse."""

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sweep.conic.batch.tree import Elimination, Links
from sweep.conic.program import Indices

# Minimum degree is best on chains, and dissection from about this many multiplications per unknown.
WORTH_DISSECTING = 500
WIDE_BAND = 100  # the mean distance of the entries from the diagonal at which that is to be expected


def _graph(size: int, links: Links) -> sparse.csr_matrix:
    both_ways = (np.concatenate(links), np.concatenate(links[::-1]))
    return sparse.csr_matrix((np.ones(len(both_ways[0]), bool), both_ways), (size, size))


def _minimum_degree(size: int, links: Links) -> Indices:
    """QDLDL's AMD, read off a trial factorisation. Stored zeros count as entries, and cannot underflow."""
    diagonal = np.arange(size)
    places = (np.append(np.minimum(*links), diagonal), np.append(np.maximum(*links), diagonal))
    trial = sparse.csc_matrix((np.append(np.zeros(len(links[0])), np.ones(size)), places))
    return np.argsort(qdldl.Solver(trial, upper=True).factors()[2])


def _dissection(size: int, links: Links) -> Indices:
    import pymetis

    graph = _graph(size, links)
    options = pymetis.Options(ufactor=400)  # parts may be uneven, which finds smaller separators
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices), options=options)[1])


def _has_wide_band(size: int, links: Links) -> bool:
    if size < 10 * WIDE_BAND:
        return False
    position = np.argsort(reverse_cuthill_mckee(_graph(size, links), symmetric_mode=True))
    return bool(np.abs(position[links[0]] - position[links[1]]).sum() > WIDE_BAND * len(links[0]))


def eliminate(size: int, first: Indices, second: Indices) -> Elimination:
    """For a matrix whose entries join `first` with `second`."""
    links = first[first != second], second[first != second]
    # The band gives a guess at the better method. The other is tried only if the fill belies that guess.
    seems_wide = _has_wide_band(size, links)
    likely, other = (_dissection, _minimum_degree) if seems_wide else (_minimum_degree, _dissection)
    found = [Elimination.of(likely(size, links), links)]
    if seems_wide != (found[0].multiplications > WORTH_DISSECTING * size):
        found.append(Elimination.of(other(size, links), links))
    return min(found, key=lambda elimination: elimination.multiplications)
