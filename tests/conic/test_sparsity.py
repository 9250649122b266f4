import numpy as np
import pytest
from scipy import sparse

from sweep.conic.sparsity import add_up, compress


@pytest.mark.parametrize("seed", range(6))
def test_compressed_entries_are_those_of_scipy(seed):
    random = np.random.default_rng(seed)
    height, width, count = *random.integers(1, 12, 2), [0, 1, 5, 40, 200, 500][seed]
    rows, columns, values = random.integers(0, height, count), random.integers(0, width, count), random.random(count)
    expected = sparse.csr_matrix((values, (rows, columns)), (height, width))
    found = compress(rows, columns, height, width)
    assert found.row_start.tolist() == expected.indptr.tolist()
    assert found.columns.tolist() == expected.indices.tolist()
    assert found.rows[found.entry].tolist() == rows.tolist()
    assert add_up(values[None], found.entry, len(found.columns))[0] == pytest.approx(expected.data)
