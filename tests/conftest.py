"""Fixtures that tests in several folders use."""

import pytest


@pytest.fixture
def newer_solver():
    """The solver in `pyomo.contrib.solver`, which the oldest Pyomo that we take does not have."""
    factory = pytest.importorskip("pyomo.contrib.solver.common.factory")
    import branchinfo.pyomo  # noqa: F401

    return factory.SolverFactory("branchinfo")
