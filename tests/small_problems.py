"""Small classic problems with known minima, for the tests of hosts and plugins."""

import casadi as ca
import numpy as np

import branchinfo as bi

PLAIN = ["gs", "bundle", "trust-bundle", "qn"]
AUGMENTED = [f"{name}+branch" for name in PLAIN]


def model(formula, n=1):
    x = ca.MX.sym("x", n)
    return ca.Function("f", [x], [formula(x)])


def solve(function, x0, method, **options):
    """Solve with the method alone, under a limit that only a runaway solve reaches."""
    options = {"finish": False, "maxiter": 20_000, **options}
    return bi.minimize(function, np.array(x0, float), method=method, options=options)


def largest(*arms):
    return ca.mmax(ca.vertcat(*arms))


def cb2(x):
    a, b = x[0], x[1]
    return largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a))


def demyanov_malozemov(x):
    return largest(5 * x[0] + x[1], -5 * x[0] + x[1], ca.sumsqr(x) + 4 * x[1])


def mifflin1(x):
    return -x[0] + 20 * ca.fmax(ca.sumsqr(x) - 1, 0)


def crescent(x):
    bowl = x[0] ** 2 + (x[1] - 1) ** 2
    return ca.fmax(bowl + x[1] - 1, -bowl + x[1] + 1)


def rosenbrock(x):
    return 8 * ca.fabs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


#: The formula, the start and the least value.
CLASSICS = [
    (cb2, [1, -0.1], 1.9522245),
    (demyanov_malozemov, [1, 1], -3),
    (mifflin1, [0.8, 0.6], -1),
    (crescent, [-1.5, 2], 0),
    (rosenbrock, [-1.2, 1], 0),
]
