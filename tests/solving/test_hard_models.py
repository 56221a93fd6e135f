"""Models that Ipopt solves in a fraction of a second: collocation, a table and complementarity."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import branchinfo as bi
from models import reaches

LIMIT = {"maxtime": 20}


def test_collocation_with_quadratic_drag():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.z, m.u = pyo.Var(m.t, [1, 2], initialize=0), pyo.Var(m.t, bounds=(0, 2))
    m.d = dae.DerivativeVar(m.z, wrt=m.t)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.d[t, 1] == m.z[t, 2])
    m.b = pyo.Constraint(
        m.t, rule=lambda m, t: m.d[t, 2] == m.u[t] - m.z[t, 1] - 0.5 * m.z[t, 2] * abs(m.z[t, 2])
    )
    m.z[0, :].fix(0)
    m.miss = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: abs(m.z[t, 1] - 1))
    m.cost = pyo.Objective(expr=m.miss)
    (scheme := pyo.TransformationFactory("dae.collocation")).apply_to(m, nfe=100, ncp=3)
    scheme.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    result = bi.minimize(m, options=LIMIT)
    assert result.success and result.fun < 0.78763


def test_a_convex_lookup_table():
    table = ca.interpolant("table", "linear", [[0, 1, 2, 3, 4]], [0, 0.5, 1.5, 3.5, 7])
    opti, k = ca.Opti(), np.arange(24)
    u, s = opti.variable(24), opti.variable(25)
    opti.subject_to(
        [
            ca.diff(s) == u - (2 + np.sin(k * 0.5)),
            s[0] == 2,
            opti.bounded(0, s, 5),
            opti.bounded(0, u, 4),
        ]
    )
    opti.minimize(sum((1.5 + np.cos(i * 0.3)) * table(u[i]) for i in range(24)))
    reaches(bi.minimize(opti, options=LIMIT), 55.294484)


def test_charge_or_discharge_by_a_product():
    rng, t, hours = np.random.default_rng(1), np.arange(24), range(24)
    price = 40 + 20 * np.sin(t * np.pi / 12) + rng.normal(0, 5, 24)
    load = 2 + rng.random(24) - 3 * np.maximum(np.sin(t * np.pi / 12 - 2), 0)
    m = pyo.ConcreteModel()
    m.p, m.s, m.q = (
        pyo.Var(hours, bounds=(0, 2)),
        pyo.Var(hours, bounds=(0, 8)),
        pyo.Var(hours, bounds=(0, 2)),
    )
    m.either = pyo.Constraint(hours, rule=lambda m, k: m.p[k] * m.q[k] == 0)
    m.level = pyo.Constraint(
        hours, rule=lambda m, k: m.s[k] == (m.s[k - 1] if k else 4) + 0.9 * m.p[k] - m.q[k] / 0.9
    )
    net = [load[k] + m.p[k] - m.q[k] for k in hours]
    m.bill = pyo.Objective(
        expr=sum(pyo.Expr_if(g > 0, c * g, 5 * g) for g, c in zip(net, price, strict=True))
    )
    reaches(bi.minimize(m, options=LIMIT), 1449.457533)
