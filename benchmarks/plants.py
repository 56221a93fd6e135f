"""Plants for predictive control, with kinks in their costs, and their transcription."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np


class Plant(NamedTuple):
    start: list
    inputs: int
    limit: float
    horizon: int
    step: float
    rate: Callable
    #: Of (top, state, input), where top(a, b, ...) is a maximum.
    cost: Callable

    def advance(self, x, u):
        h = self.step
        a = self.rate(x, u)
        b = self.rate(x + h / 2 * a, u)
        c = self.rate(x + h / 2 * b, u)
        return x + h / 6 * (a + 2 * b + 2 * c + self.rate(x + h * c, u))


def _pendulum(x, u):
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    push = (u[0] + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return ca.vertcat(x[2], x[3], push, (9.81 * sin - push * cos) / 0.5)


def _reactor(x, u):
    flow, reaction = 1 + 0.5 * u[0], x[0] * ca.exp(2 * (x[2] - 1))
    return ca.vertcat(
        flow * (1 - x[0]) - reaction,
        reaction - flow * x[1],
        0.3 * reaction - x[2] + 0.5 * u[1] + 0.8,
    )


PLANTS = {
    "pendulum": Plant(
        [0, 0.6, 0, 0],
        1,
        15,
        30,
        0.05,
        _pendulum,
        lambda top, x, u: ca.sumsqr(x * ca.DM([1, 3, 0.3, 0.3])) + 0.1 * top(u[0], -u[0]),
    ),
    "car": Plant(
        [0, 0.2, 0, 1],
        2,
        1,
        40,
        0.15,
        lambda x, u: ca.vertcat(
            x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[0] / 2), u[1]
        ),
        lambda top, x, u: (
            top(x[1], -x[1])
            + (x[3] - 2) ** 2
            + 0.3 * ca.sumsqr(u)
            + 50 * top(0, 1 - (x[0] - 6) ** 2 - (x[1] + 0.1) ** 2)
        ),
    ),
    "reactor": Plant(
        [0.8, 0.5, 1],
        2,
        1,
        25,
        0.2,
        _reactor,
        lambda top, x, u: (
            5 * top(x[1] - 0.6, 0.6 - x[1])
            + top(0.5 * u[1], -0.1 * u[1], 1.5 * u[1] - 0.3)
            + 0.1 * ca.sumsqr(u)
            + 20 * top(0, x[2] - 1.15)
        ),
    ),
    "drag": Plant(
        [-8, 0],
        1,
        1,
        50,
        0.2,
        lambda x, u: ca.vertcat(x[1], u[0] - 0.2 * x[1] * ca.fabs(x[1])),
        lambda top, x, u: x[0] ** 2 + 0.5 * top(u[0], -u[0]) + 0.01 * u[0] ** 2,
    ),
}


def transcribe(plant, epigraph):
    """Multiple shooting, stage by stage: the NLP and its limits."""
    size = len(plant.start)
    measured, state, total = ca.SX.sym("p", size), ca.SX.sym("x", size), 0
    variables, rows = [], []  # (expression, lower, upper)

    def top(*arms):
        if not epigraph:
            return ca.mmax(ca.vertcat(*arms))
        variables.append((t := ca.SX.sym("t"), -np.inf, np.inf))
        rows.append((t - ca.vertcat(*arms), 0, np.inf))
        return t

    for k in range(plant.horizon):
        u, after = ca.SX.sym("u", plant.inputs), ca.SX.sym("x", size)
        variables += [(state, -np.inf, np.inf), (u, -plant.limit, plant.limit)]
        rows.append((after - plant.advance(state, u), 0, 0))
        if k == 0:
            rows.append((state - measured, 0, 0))
        total += plant.cost(top, state, u)
        state = after
    variables.append((state, -np.inf, np.inf))
    (x, lbx, ubx), (g, lbg, ubg) = (
        [ca.vertcat(*[part[0] for part in parts])]
        + [
            ca.DM(np.concatenate([np.full(part[0].numel(), part[i], float) for part in parts]))
            for i in (1, 2)
        ]
        for parts in (variables, rows)
    )
    return {"x": x, "p": measured, "f": total + ca.sumsqr(0.1 * state), "g": g}, {
        "lbx": lbx,
        "ubx": ubx,
        "lbg": lbg,
        "ubg": ubg,
    }
