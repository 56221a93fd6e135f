"""What is assumed about CasADi's serialised form. A failure means that CasADi has changed it."""

import casadi as ca
import numpy as np
import pytest

from branchinfo.encoding.serialised import table_of


@pytest.mark.parametrize("axes", [[[0, 0.1, np.pi]], [[-1, 1e-9, 3], [0, 2], [1, 2, 4, 8]]])
def test_a_table_is_read_back_exactly(axes):
    values = np.sin(np.arange(np.prod([len(axis) for axis in axes])))
    table = table_of(ca.interpolant("table", "linear", axes, values))
    assert table is not None
    assert [axis.tolist() for axis in table[0]] == axes
    assert np.array_equal(table[1], values)
