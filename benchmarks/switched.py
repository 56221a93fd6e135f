"""Control, energy and process models with kinks in their dynamics.

Each takes `Exact()` or `Smooth(eps)`, and returns the NLP and the solver's arguments. `AIMS` has
the true value that Ipopt reaches on the smoothed model, once its answer is made exact.

Running this file runs `switched_race`.
"""

import common  # noqa: F401  # isort: skip (it sets the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

INF = np.inf


class Exact:
    """The operators as they are."""

    max, min, abs, sign = map(staticmethod, (ca.fmax, ca.fmin, ca.fabs, ca.sign))

    def clip(self, x, low, high):
        return self.min(self.max(x, low), high)

    def dead_zone(self, x, width):
        return self.max(x - width, 0) + self.min(x + width, 0)

    def table(self, grids, values, *points):
        """Multilinear look-up at columns of points."""
        lut = ca.interpolant("lut", "linear", [list(g) for g in grids], np.ravel(values, "F"))
        return lut.map(points[0].numel())(ca.horzcat(*points).T).T


class Smooth(Exact):
    """Square-root smoothing of max, min and abs, and tanh for sign."""

    def __init__(self, eps):
        self.eps = eps

    def abs(self, x):
        return ca.sqrt(x**2 + self.eps**2)

    def max(self, a, b):
        return (a + b + self.abs(a - b)) / 2

    def min(self, a, b):
        return (a + b - self.abs(a - b)) / 2

    def sign(self, x):
        return ca.tanh(x / self.eps)

    def table(self, grids, values, *points):
        hats = [self._hats(np.asarray(g, float), x) for g, x in zip(grids, points, strict=True)]
        first = hats[0] @ ca.DM(values)
        return first if len(hats) == 1 else ca.sum2(first * hats[1])

    def _hats(self, knots, x):
        slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
        basis = ca.horzcat(
            ca.DM.ones(x.numel()), x - knots[0], *[self.max(x - k, 0) for k in knots[1:-1]]
        )
        return basis @ ca.DM(np.vstack([np.eye(len(knots))[0], slopes[0], np.diff(slopes, axis=0)]))


class Problem:
    """Collects variables and constraints."""

    def __init__(self):
        self.x, self.g = [], []
        self.args = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def _add(self, shape, **columns):
        for key, value in columns.items():
            value = np.asarray(value, float)
            self.args[key].append(
                np.broadcast_to(value[:, None] if value.ndim == 1 else value, shape).ravel("F")
            )

    def var(self, shape, low=-INF, high=INF, start=0.0):
        v = ca.MX.sym(f"v{len(self.x)}", *np.atleast_1d(shape).tolist())
        self.x.append(ca.vec(v))
        self._add(v.shape, x0=start, lbx=low, ubx=high)
        return v

    def require(self, e, low=0.0, high=0.0):
        self.g.append(ca.vec(e))
        self._add(e.shape, lbg=low, ubg=high)

    def finish(self, f):
        nlp = {"x": ca.vcat(self.x), "f": f, "g": ca.vcat(self.g) if self.g else ca.MX(0, 1)}
        return nlp, {key: np.concatenate(v) if v else np.zeros(0) for key, v in self.args.items()}


def before(x, first):
    """The trajectory one step earlier; time runs down the rows."""
    return ca.vertcat(first * ca.DM.ones(1, x.shape[1]), x[:-1, :])


def friction(ops, N=200):
    """A mass with Coulomb friction follows a clipped sine, so that it must stop."""
    m, h = Problem(), 6 / N
    q, v, u = m.var(N), m.var(N), m.var(N, -3, 3)
    m.require(q - before(q, 0) - h * v)
    m.require(v - before(v, 0) - h * (u - 0.5 * ops.sign(before(v, 0))))
    wanted = np.sin(h * np.arange(1, N + 1))
    return m.finish(h * ca.sumsqr(q - wanted.clip(-0.4, 0.4)) + 0.01 * h * ca.sumsqr(u))


def stick_slip(ops, N=200):
    """`friction` with true sticking: implicit time stepping, in which friction is a dead zone."""
    m, h = Problem(), 6 / N
    q, v, u = m.var(N), m.var(N), m.var(N, -3, 3)
    m.require(q - before(q, 0) - h * v)
    m.require(v - ops.dead_zone(before(v, 0) + h * u, 0.5 * h))
    wanted = np.sin(h * np.arange(1, N + 1)).clip(-0.4, 0.4)
    return m.finish(h * ca.sumsqr(q - wanted) + 0.01 * h * ca.sumsqr(u))


def saturation(ops, N=300):
    """A pendulum tracks steps through an actuator that saturates."""
    m, h = Problem(), 10 / N
    q, v, u = m.var(N), m.var(N), m.var(N)
    m.require(q - before(q, 0) - h * v)
    m.require(v - before(v, 0) - h * (ops.clip(u, -1, 1) - ca.sin(before(q, 0)) - 0.1 * v))
    return m.finish(
        h * ca.sumsqr(q - np.where(np.arange(N) < N / 2, 1, -0.5)) + 0.01 * h * ca.sumsqr(u)
    )


def backlash(ops, N=300):
    """A motor drives a load through a shaft with play."""
    m, h = Problem(), 6 / N
    qm, vm, ql, vl = (m.var(N) for _ in range(4))
    u = m.var(N, -4, 4)
    torque = 20 * ops.dead_zone(qm - ql, 0.05)
    m.require(qm - before(qm, 0) - h * vm)
    m.require(ql - before(ql, 0) - h * vl)
    m.require(0.3 * (vm - before(vm, 0)) - h * (u - torque - 0.1 * vm))
    m.require(vl - before(vl, 0) - h * (torque - 0.2 * vl))
    wanted = np.sin(1.5 * h * np.arange(1, N + 1))
    return m.finish(
        h * (ca.sumsqr(ql - wanted) + 0.01 * ca.sumsqr(u) + 0.01 * ca.sumsqr(qm - wanted))
    )


def hopper(ops, N=200):
    """A body on soft ground, too weak to hover, must end at rest at a height of 1.2."""
    m, h = Problem(), 3 / N
    z, v, u = m.var(N, start=1), m.var(N), m.var(N, -4, 4)
    m.require(z - before(z, 1) - h * v)
    m.require(v - before(v, 0) - h * (u - 9.81 + 400 * ops.max(0, -before(z, 1))))
    m.require(ca.vertcat(z[-1] - 1.2, v[-1]))
    return m.finish(h * ca.sumsqr(u))


def hybrid(ops, N=600):
    """Charge-sustaining power split, with a fuel table and a speed-power loss map."""
    m, t = Problem(), np.arange(N)
    speed = 0.5 + 0.3 * np.sin(t / 23) + 0.15 * np.sin(t / 7.3)
    demand = 0.3 * speed + 12 * speed * np.gradient(speed)
    engine, motor, soc = m.var(N, 0, 1, 0.2), m.var(N, -0.6, 0.6), m.var(N, 0.3, 0.8, 0.55)
    fuel = ops.table(
        [[0, 0.1, 0.25, 0.45, 0.7, 1]], np.array([0, 0.45, 0.85, 1.3, 1.95, 3.0]), engine
    )
    w, p = np.linspace(0, 1, 5), np.linspace(-0.6, 0.6, 7)
    losses = 0.05 * np.abs(p) + np.outer(0.2 + (w - 0.6) ** 2, p**2)
    bus = motor + ops.table([w, p], losses, ca.MX(ca.DM(speed)), motor)
    m.require(engine + motor - demand, 0, INF)
    m.require(soc - before(soc, 0.55) + 0.01 * (ops.max(bus, 0) / 0.95 + 0.95 * ops.min(bus, 0)))
    m.require(soc[-1], 0.55, INF)
    return m.finish((ca.sum1(fuel) + 0.5 * ca.sumsqr(ca.diff(engine))) / N)


def heat_pump(ops, N=672):
    """A week of a heat pump and tank; COP table in tank temperature and load; tiered tariff."""
    m, t = Problem(), np.arange(N) / 4
    load = 2.5 + 1.5 * np.cos(2 * np.pi * (t - 6) / 24) + 0.5 * np.sin(t / 17)
    price = 0.25 + 0.1 * np.sin(2 * np.pi * (t - 12) / 24)
    power, temp = m.var(N, 0, 3, 1), m.var(N, 3.5, 6, 4.5)  # kW; tens of degrees
    cop = np.outer([4.4, 3.7, 3.3, 2.6, 2.2], [0.85, 1.05, 1.0, 0.85])
    heat = power * ops.table([[3.5, 4.2, 4.8, 5.5, 6], [0, 0.8, 1.8, 3]], cop, temp, power)
    m.require(temp - before(temp, 4.5) - 0.25 / 8 * (heat - load - 0.1 * (temp - 2)))
    m.require(temp[-1], 4.5, INF)
    return m.finish(0.25 * ca.sum1(price * power + 0.08 * ops.max(power - 1.2, 0)))


def water(ops, side=55):
    """Least pumping for a looped grid with q|q| head loss, and check valves on some pipes."""
    m, rng, n = Problem(), np.random.default_rng(0), side * side
    pipes = [(i, i + 1) for i in range(n) if (i + 1) % side] + [
        (i, i + side) for i in range(n - side)
    ]
    A = np.zeros((len(pipes), n))
    for k, (i, j) in enumerate(pipes):
        A[k, i], A[k, j] = 1, -1
    A, valve = ca.sparsify(ca.DM(A)), rng.random(len(pipes)) < 0.1
    sources = [0, side - 1, n - side, n - 1, n // 2 + side // 2]
    q, head, supply = (
        m.var(len(pipes), start=0.1),
        m.var(n, 2 + rng.random(n), 20, 5),
        m.var(5, 0, INF, 1),
    )
    gap = rng.uniform(0.05, 0.2, len(pipes)) * q * ops.abs(q) - A @ head
    plain, checked = np.flatnonzero(~valve).tolist(), np.flatnonzero(valve).tolist()
    m.require(gap[plain])
    m.require(ops.min(q[checked], gap[checked]))
    m.require(
        A.T @ q
        + rng.uniform(0.02, 0.1, n) * 400 / n
        - ca.sparsify(ca.DM(np.eye(n)[:, sources])) @ supply
    )
    return m.finish(ca.dot(ca.DM([1, 1.3, 0.8, 1.1, 1.6]) * supply, head[sources]))


def inventory(ops, T=24, scenarios=100):
    """One order plan for many demand scenarios, with lost sales. Piecewise linear."""
    m, rng = Problem(), np.random.default_rng(0)
    demand = rng.gamma(4, 0.25, (T, scenarios)) * (1 + 0.4 * np.sin(np.arange(T) / 2))[:, None]
    order, stock = m.var(T, 0, 1.4, 1), m.var((T, scenarios))
    available = before(stock, 0.5) + ca.repmat(order, 1, scenarios)
    m.require(stock - ops.max(available - demand, 0))
    lost = demand - (available - stock)
    return m.finish(ca.sum1(order) + ca.sum1(ca.vec(0.1 * stock + 3 * lost)) / scenarios)


def hydro(ops, T=168, dams=4):
    """A cascade that spills only when a reservoir is full. Piecewise linear."""
    m, rng, t = Problem(), np.random.default_rng(0), np.arange(T)
    price = 1 + 0.5 * np.sin(2 * np.pi * t / 24) + 0.1 * rng.normal(size=T)
    upstream, f = 0, 0
    for d in range(dams):
        inflow = (0.5 if d == 0 else 0.1) * (1 + 2.5 * np.exp(-(((t - T / 2) / 12) ** 2)))
        turbine, volume, size = (
            m.var(T, 0, [0.8, 1.3, 0.9, 1.6][d % 4], 0.5),
            m.var(T, 0, INF, 2),
            4 + d,
        )
        raw = before(volume, 2) + inflow + upstream - turbine
        spill = ops.max(raw - size, 0)
        m.require(volume - raw + spill)
        m.require(volume[-1], 2, INF)
        upstream, f = (
            before(turbine + spill, 0.5),
            f - (1 + 0.3 * d) * ca.dot(ca.DM(price), turbine),
        )
    return m.finish(f)


def estimation(ops, N=300):
    """Five parameters of a saturating servo, by single shooting."""

    def simulate(ops, theta):
        x, p, h = ca.SX.sym("x", 2), ca.SX.sym("p", 6), 0.1
        f = ca.Function(
            "f",
            [x, p],
            [
                ca.vertcat(
                    x[1], ops.clip(p[0] * (p[5] - x[0]), -p[1], p[2]) - p[3] * x[1] - p[4] * x[0]
                )
            ],
        )
        step = ca.Function("step", [x, p], [x + h * f(x + h / 2 * f(x, p), p)])
        command = ca.DM(np.sign(np.sin(np.arange(N) / 12 + 0.1))).T
        return step.mapaccum(N)([0, 0], ca.vertcat(ca.repmat(theta, 1, N), command))[0, :].T

    data = simulate(Exact(), ca.DM([3, 1.2, 0.8, 1, 0.3])) + 0.02 * np.random.default_rng(0).normal(
        size=N
    )
    m = Problem()
    return m.finish(ca.sumsqr(simulate(ops, m.var(5, 0.05, 10, 1.5)) - data))


def relu_plant(ops, N=50, width=32, seed=0):
    """Predictive control of a pendulum that a ReLU network with two hidden layers has learnt."""
    m, rng = Problem(), np.random.default_rng(seed)
    q, v, u = m.var(N, -2, 2), m.var(N, -2, 2), m.var(N, -1, 1)
    z, X = ca.horzcat(before(q, 1.5), before(v, 0), u), rng.uniform(-2, 2, (2000, 3))
    rates = np.c_[X[:, 1], -2 * np.sin(X[:, 0]) - 0.3 * X[:, 1] + X[:, 2]]
    for inputs in (3, width):
        W, b = rng.normal(size=(inputs, width)) / np.sqrt(inputs), 0.5 * rng.normal(size=width)
        z, X = ops.max(z @ W + np.tile(b, (N, 1)), 0), np.maximum(X @ W + b, 0)
    z = z @ np.linalg.solve(X.T @ X + np.eye(width), X.T @ rates)
    m.require(q - before(q, 1.5) - 0.1 * z[:, 0])
    m.require(v - before(v, 0) - 0.1 * z[:, 1])
    return m.finish(0.1 * (ca.sumsqr(q) + 0.1 * ca.sumsqr(v) + 0.1 * ca.sumsqr(u)))


def rocket(ops, N=200, scaled=True):
    """Least fuel to 15 km, with a drag table and a thrust limit. In SI units unless `scaled`."""
    m = Problem()

    def var(n, unit, low, high, start):
        unit = unit if scaled else 1
        return unit * m.var(n, low / unit, high / unit, start / unit), unit

    end, _ = var(1, 100, 10, INF, 100)
    z, z_unit = var(N, 1e4, 0, INF, np.linspace(0, 1e4, N))
    v, v_unit = var(N, 100, -INF, INF, 100)
    mass, mass_unit = var(N, 1e3, 300, INF, np.linspace(1000, 700, N))
    asked, _ = var(N, 1e4, 0, 3e4, 1.2e4)
    cd = ops.table([[0, 0.8, 1.05, 1.5, 3]], np.array([0.3, 0.3, 0.7, 0.5, 0.35]), v / 320)
    drag = 0.5 * 1.225 * 0.3 * ca.exp(-z / 8500) * v * ops.abs(v) * cd
    thrust = 1e4 * ops.min(asked / 1e4, 2.2 + 0.3e-4 * z)
    states = (
        (z, v, 0, z_unit),
        (v, (thrust - drag) / mass - 9.81, 0, v_unit),
        (mass, -asked / 2500, 1000, mass_unit),
    )
    for state, rate, first, unit in states:
        m.require(
            ca.vertcat(
                state[0] - first, ca.diff(state) - end / (N - 1) * (rate[1:] + rate[:-1]) / 2
            )
            / unit
        )
    m.require((z[-1] - 15e3) / z_unit)
    return m.finish(-mass[-1] / mass_unit)


def wall(ops, N=30, h=0.05):
    """Predictive control of a pendulum with a weak motor, beside a soft wall.

    The parameters are the angle, the speed and the angle that is wanted.
    """
    m, p = Problem(), ca.MX.sym("p", 3)
    q, v, u = m.var(N), m.var(N), m.var(N)
    torque = ops.clip(u, -3, 3) - 2 * ca.sin(q) - 0.3 * v - 60 * ops.max(q - 0.5, 0)
    m.require(q - before(q, p[0]) - h * v)
    m.require(v - before(v, p[1]) - h * torque)
    nlp, args = m.finish(h * (10 * ca.sumsqr(q - p[2]) + 0.1 * ca.sumsqr(v) + 0.02 * ca.sumsqr(u)))
    return nlp | {"p": p}, args


def close_loop(solver, args, states, steps=80):
    """Yield each answer as `wall` leans on its wall, and then swings away.

    The first solver to run drives the plant, and adds to the `states`.
    """
    rng, warm = np.random.default_rng(0), {}
    for k in range(steps):
        out = solver(p=np.r_[states[k], 0.6 if k < steps / 2 else -0.4], **args | warm)
        yield out
        warm = {"x0": out["x"], "lam_x0": out["lam_x"], "lam_g0": out["lam_g"]}
        if len(states) == k + 1:
            angles, speeds, _ = out["x"].full().reshape(3, -1)
            states.append(np.r_[angles[0], speeds[0]] + 0.002 * rng.normal(size=2))


#: `friction` has a jump, so it need have no minimum: a feasible point this low will do.
AIMS = {
    friction: 0.065,
    stick_slip: 0.0616145,
    saturation: 1.042589,
    backlash: 0.352276,
    hopper: 3.35,
    hybrid: 0.5006,
    heat_pump: 22.865,
    water: 136.811,
    inventory: 31.08676,
    hydro: -936.5443,
    estimation: 0.123169,
    relu_plant: 1.979898,
    rocket: -0.6961,
}


if __name__ == "__main__":
    import switched_race

    switched_race.main()
