"""The condensed Newton system against a dense solve of the whole one, for each shape of model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from branchinfo.base.ledger import Ledger, Settings
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.linearisation.convex_positions import conic_program
from branchinfo.subproblems.cones import ConeScaling

RNG = np.random.default_rng(0)
TALL, WIDE = RNG.normal(size=(90, 20)), RNG.normal(size=(20, 90))
SCATTERED = sparse.random(600, 40, 0.3, "csr", random_state=0)
BUDGET = {"type": "eq", "fun": lambda x: x.sum() - 1}
CAPPED = {"type": "ineq", "fun": lambda x: 5 - np.arange(x.size) @ x}

MODELS = {
    "small": (3, lambda x: np.abs(x - 1).sum() + x.max() + x @ x, ()),
    "banded": (100, lambda x: x @ x + np.abs(np.diff(x, 2)).sum(), ()),
    "minima": (100, lambda x: x @ x - np.minimum(x, np.roll(x, 1)).sum(), BUDGET),
    "tall": (20, lambda x: np.abs(TALL @ x - 1).sum(), CAPPED),
    "tall and chained": (20, lambda x: (np.maximum.accumulate(TALL @ x) - TALL @ x).max(), BUDGET),
    "tall and coupled": (20, lambda x: np.abs(np.diff(TALL @ x) + x[0]).sum(), ()),
    "sparse and tall": (40, lambda x: np.abs(SCATTERED @ x - 1).sum(), ()),
    "wide": (90, lambda x: ((WIDE @ x - 1) ** 2).sum() + np.abs(x).sum(), ()),
    "wide and fused": (90, lambda x: np.abs(WIDE @ x).sum() + np.abs(np.diff(x)).sum(), BUDGET),
    "both": (90, lambda x: np.abs(WIDE @ x).sum() + np.abs(TALL @ x[:20]).sum() + x @ x, ()),
    "long arms": (100, lambda x: np.maximum(x.sum(), 1 - x[::2].sum()) + x @ x, CAPPED),
    "cones": (90, lambda x: np.linalg.norm(x.reshape(-1, 3) - 1, axis=1).sum(), BUDGET),
    "a long cone": (100, lambda x: np.linalg.norm(x - 1) + np.abs(x).sum(), ()),
    "nested cones": (90, lambda x: np.linalg.norm(x.reshape(-1, 3), axis=1).max() + x @ x, ()),
}


def inside(cones, rng):
    v = rng.uniform(0.1, 1, cones.size)
    head, tail = cones.split(v)
    head += np.sqrt(cones.sums(tail**2))
    return v


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000))
def test_the_step_solves_the_whole_system(name, seed):
    n, objective, constraints = MODELS[name]
    rng = np.random.default_rng(seed)
    bounds = [(-2, None)] * n
    program = Program.of(describe(objective, np.ones(n), bounds=bounds, constraints=constraints))
    start = program.encoder.evaluate(program.x0)
    conic = conic_program(program, Ledger(Settings()), start, True, True)
    values, cones = conic.evaluate(conic.z_at(start)), conic.cones
    scaling = ConeScaling(cones, inside(cones, rng), inside(cones, rng))
    hessian = conic.hessian(values.z, np.zeros(values.rows.size))
    r, b = (
        conic.residual(values, rng.normal(size=values.rows.size)),
        rng.normal(size=values.rows.size),
    )

    conic.system.linearise(values, hessian, conic.units(values.z))
    conic.system.factorise(scaling)
    dz, rows, dy = conic.system.solve(r, b, True)

    assert conic.system.is_definite
    assert conic.completed(dz.copy()) == pytest.approx(dz)
    assert rows == pytest.approx(values.jacobian @ dz, abs=1e-7)
    stationarity = values._replace(gradient=r + conic.triangle.times(hessian, dz))
    assert conic.residual(stationarity, dy) == pytest.approx(0, abs=1e-6)
    k = cones.size
    assert dy[:k] == pytest.approx(scaling.times((rows + b)[:k], 0), abs=1e-6)
    assert (rows + b)[k:] == pytest.approx(0, abs=1e-6)
