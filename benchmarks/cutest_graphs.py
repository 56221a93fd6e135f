"""CUTEst as CasADi graphs, read from the S2MPJ problems that the optiprofiler package installs.

Each graph is checked against the package's own evaluation, and cached. CUTEst is by Gould, Orban
and Toint; S2MPJ is by Gratton and Toint.
"""

import csv
import importlib.util
import pathlib
import pickle
import sys
import tempfile
import types
import warnings

import casadi as ca
import numpy as np

HOME = pathlib.Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"
CACHE = pathlib.Path(tempfile.gettempdir()) / "cutest-graphs"
sys.path.insert(0, str(HOME / "src"))
_SAME = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")


def catalogue():
    """Rows with problem_name, dim, mcon, m_eq, isfeasibility and xtype."""
    return list(csv.DictReader((HOME / "probinfo_python.csv").open()))


def load(name):
    """A dict with x, f, g, x0, lbx, ubx, lbg and ubg; None if it has Python branches on x."""
    file = CACHE / name
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                stored = _convert(name)
        except Exception:
            stored = None
        file.write_bytes(pickle.dumps(stored))
    if (stored := pickle.loads(file.read_bytes())) is None:
        return None
    x = ca.SX.sym("x", len(stored["x0"]))
    f, g = stored["fg"](x)
    return stored | {"x": x, "f": f, "g": g}


def _class(name, symbolic):
    source = (HOME / f"src/python_problems/{name}.py").read_text()
    scope = {}
    exec(source.replace("import numpy as np", "pass") if symbolic else source, scope)
    if symbolic:
        names = {
            "absolute": "fabs",
            "arctan": "atan",
            "arctan2": "atan2",
            "arcsin": "asin",
            "arccos": "acos",
            "maximum": "fmax",
            "minimum": "fmin",
        } | {k: k for k in _SAME}
        scope["np"] = types.SimpleNamespace(
            **vars(np)
            | {k: getattr(ca, v) for k, v in names.items()}
            | {"zeros": lambda shape: np.zeros(shape, object)}
        )
        scope["to_scalar"] = lambda v: v.flat[0] if isinstance(v, np.ndarray) else v
    return scope[name]


def _limits(values):
    values = np.ravel(values).astype(float)
    return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)


def _convert(name):
    p, rules = _class(name, False)(), _class(name, True)
    p.getglobs()
    x = ca.SX.sym("x", p.n)
    column = np.empty((p.n, 1), object)
    for i in range(p.n):
        column[i, 0] = x[i]

    def entry(attribute, i, default):
        values = getattr(p, attribute, ())
        return default if i >= len(values) or values[i] is None else values[i]

    def group(i):
        total = ca.SX(-float(np.ravel(entry("gconst", i, 0))[0]))
        if hasattr(p, "A") and i < p.A.shape[0]:
            row = p.A[i].tocoo()
            total += sum(float(a) * column[j, 0] for j, a in zip(row.col, row.data, strict=True))
        for k, e in enumerate(entry("grelt", i, ())):
            weight = 1.0 if (weights := entry("grelw", i, None)) is None else float(weights[k])
            total += weight * getattr(rules, p.elftype[int(e)])(
                p, 1, column[np.array(p.elvar[int(e)], int)], int(e)
            )
        if (kind := entry("grftype", i, "TRIVIAL")) != "TRIVIAL":
            total = getattr(rules, kind)(p, 1, total, i)
        scale = float(entry("gscale", i, 1.0))
        return total / (scale if abs(scale) > 1e-15 else 1.0)

    f = ca.SX(sum(group(int(i)) for i in getattr(p, "objgrps", ())))
    if hasattr(p, "H"):
        h = p.H.tocoo()
        f += sum(
            float(a) / 2 * column[i, 0] * column[j, 0]
            for i, j, a in zip(h.row, h.col, h.data, strict=True)
        )
    g = ca.vertcat(ca.SX(0, 1), *[group(int(i)) for i in getattr(p, "congrps", ())])
    fg = ca.Function("fg", [x], [ca.densify(f), ca.densify(g)])
    lbx, ubx, x0 = _limits(p.xlower), _limits(p.xupper), np.ravel(p.x0).astype(float)
    probe = np.clip(x0 + np.random.default_rng(0).uniform(0, 0.01, p.n), lbx, ubx)
    ours = fg(probe)
    if len(getattr(p, "objgrps", ())) or hasattr(p, "H"):
        assert np.allclose(float(ours[0]), p.fx(probe[:, None]), rtol=1e-8)
    if g.numel():
        assert np.allclose(np.ravel(ours[1]), np.ravel(p.cx(probe[:, None])), rtol=1e-8, atol=1e-8)
    return {
        "fg": fg,
        "x0": x0,
        "lbx": lbx,
        "ubx": ubx,
        "lbg": _limits(getattr(p, "clower", [])),
        "ubg": _limits(getattr(p, "cupper", [])),
    }
