"""The catalogue as a user would write it for CVXPY, and as epigraph forms for Ipopt."""

import casadi as ca
import numpy as np
from scipy.linalg import hilbert


def cb3(a, b, exp):
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * exp(b - a)]


def crescent(a, b):
    return [a**2 + (b - 1) ** 2 + b - 1, -(a**2) - (b - 1) ** 2 + b + 1]


def for_cvxpy(name, x):
    """The objective. `brown2` has a variable exponent, which is written with exp and log."""
    import cvxpy as cp

    a, b = x[:-1], x[1:]
    circle = a**2 + b**2 - 1
    return {
        "maxq": lambda: cp.max(x**2),
        "mxhilb": lambda: cp.norm_inf(hilbert(x.size) @ x),
        "chained_lq": lambda: cp.sum(cp.maximum(-a - b, -a - b + circle)),
        "chained_cb3_1": lambda: cp.sum(cp.maximum(*cb3(a, b, cp.exp))),
        "chained_cb3_2": lambda: cp.maximum(*map(cp.sum, cb3(a, b, cp.exp))),
        "active_faces": lambda: cp.maximum(
            cp.log(cp.abs(cp.sum(x)) + 1), cp.max(cp.log(cp.abs(x) + 1))
        ),
        "brown2": lambda: sum(
            cp.sum(cp.exp(cp.multiply(v**2 + 1, cp.log(cp.abs(u))))) for u, v in ((a, b), (b, a))
        ),
        "chained_crescent_1": lambda: cp.maximum(*map(cp.sum, crescent(a, b))),
        "chained_crescent_2": lambda: cp.sum(cp.maximum(*crescent(a, b))),
        "chained_mifflin2": lambda: cp.sum(-a + 2 * circle + 1.75 * cp.abs(circle)),
    }[name]()


def epigraph(name, x):
    """(t, f, arms, lower): minimise f over (x, t) subject to lower <= t and every arm <= t."""
    a, b, n = x[:-1], x[1:], x.numel()
    circle = a**2 + b**2 - 1
    one, each, every = ca.MX.sym("t"), ca.MX.sym("t", n - 1), ca.MX.sym("t", n)

    def both(u):
        return [u, -u]

    def brown():
        power = x**2 + 1
        return ca.sum1(every[:-1] ** power[1:] + every[1:] ** power[:-1])

    t, f, arms = {
        "maxq": lambda: (one, one, [x**2]),
        "mxhilb": lambda: (one, one, both(ca.DM(hilbert(n)) @ x)),
        "chained_lq": lambda: (each, ca.sum1(each), [-a - b, -a - b + circle]),
        "chained_cb3_1": lambda: (each, ca.sum1(each), cb3(a, b, ca.exp)),
        "chained_cb3_2": lambda: (one, one, list(map(ca.sum1, cb3(a, b, ca.exp)))),
        "active_faces": lambda: (one, ca.log(one + 1), both(x) + both(ca.sum1(x))),
        "brown2": lambda: (every, brown(), both(x)),
        "chained_crescent_1": lambda: (one, one, list(map(ca.sum1, crescent(a, b)))),
        "chained_crescent_2": lambda: (each, ca.sum1(each), crescent(a, b)),
        "chained_mifflin2": lambda: (each, ca.sum1(-a + 2 * circle + 1.75 * each), both(circle)),
    }[name]()
    return t, f, arms, 0.0 if name in ("active_faces", "brown2") else -np.inf
