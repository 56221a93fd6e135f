"""An answer as a function of the parameters.

The parameters are made variables that their bounds fix. A kink in them is then an operator like any
other, `lam_p` is those bounds' multipliers, and a change in p is a change in limits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.answers.active_branch import ActiveBranch, Response
from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.hint import Hint
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import LocalModel
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED, Piecewise
from branchinfo.result import Sensitivity

#: Slopes that differ by this share, within a relative distance of `TIED`, are those of a kink.
JUMP = 1e-3
#: If all of x and p are below this, they are measured in the greatest of them, and not in 1.
SMALL = 1e-2


@dataclass
class Optimum:
    """A point of a program, with any multipliers: of all its rows, or of the constraints alone."""

    program: Program
    x: Array
    weights: Array | None = None

    def sensitivity(self) -> Sensitivity:
        """Return the derivatives in the parameters."""
        program, count = self.program, self.program.graph.p.size
        if not count:
            raise ModelError(
                "The model has no parameters. Those are CasADi's p, an Opti's parameters, and "
                "Pyomo's mutable ones and fixed variables; a Python function's args and p are data."
            )
        lower, upper, are_smooth = self.limits_slopes()
        found = self.respond(np.eye(count), lower, upper)
        order, names = map(list, zip(*program.names.parameters(count), strict=True))
        fun = (-found.fun if program.maximise else found.fun)[order] + 0.0
        x = found.x[: self.x.size, order] + 0.0
        return Sensitivity(x, fun, found.is_differentiable and are_smooth, names)

    def respond(self, dp: Array, lower: Array, upper: Array) -> Response:
        """Return the response of (x, p) to changes in p and in `Program.limits`, by columns."""
        with np.errstate(all="ignore"):
            found = self._branch.respond(np.vstack([lower, dp]), np.vstack([upper, dp]))
        graph = self._test.multipliers.model.form.encoder
        is_hidden = not graph.shows_all_kinks or (graph.has_roots and graph.is_guarded)
        is_smooth = found.is_differentiable and self._test.passed and not is_hidden
        return found._replace(is_differentiable=is_smooth)

    @property
    def lam_p(self) -> Array:
        """Minus the Lagrangian's derivative in p, or NaN if no multipliers make x stationary."""
        return self._test.multipliers.bounds[self.x.size :] * (1.0 if self._test.passed else np.nan)

    @cached_property
    def _branch(self) -> ActiveBranch:
        return ActiveBranch(self._test.multipliers)

    @cached_property
    def _test(self) -> BranchTest:
        """The multipliers in x and p together."""
        own, ledger = self.program, Ledger(Settings())
        graph, p = (
            _with_variable_parameters(own.graph),
            np.where(np.isfinite(own.graph.p), own.graph.p, 0.0),
        )
        z, lower, upper = (np.append(each, p) for each in (self.x, own.lbx, own.ubx))
        program = replace(own, encoder=graph, graph=graph, x0=z, lbx=lower, ubx=upper)
        with np.errstate(all="ignore"):
            form = Piecewise(ledger, graph, graph.evaluate(z), keeps_links=True)
            weights, count = self.weights, form.point.rows.size
            if weights is not None and weights.size != count:  # The operators are not the same.
                weights = np.pad(weights[weights.size - own.lbg.size :], (count - own.lbg.size, 0))
            size = float(np.abs(z).max())
            if 0 < size < SMALL:  # Either the units are small, or all is zero but for rounding.
                fine = form.rescaled(np.full(z.size, size))
                test = BranchTest(LocalModel(program, ledger, fine, TIED), Hint(weights))
                if test.passed:
                    return test
            return BranchTest(LocalModel(program, ledger, form, TIED), Hint(weights))

    def limits_slopes(self) -> tuple[Array, Array, bool]:
        """Return the derivatives of `Program.limits` in p, and whether they have no kink there."""
        program, p = self.program, self.program.graph.p
        n, m = program.lbx.size, program.lbg.size
        slopes = np.zeros((2, m + n, p.size))
        if program.moving_limits is None:
            return slopes[0], slopes[1], True
        function, limited, is_upper = program.moving_limits()
        jacobian = function.factory("slopes", ["i0"], ["o0", "jac:o0:i0"])
        move = TIED * np.nan_to_num(np.abs(p) + (p == 0), posinf=0.0) * generic(1, p.size)[0]
        (values, own), *beside = (jacobian(p + side * move) for side in (0, 1, -1))
        sides, places = 1 * is_upper, np.where(limited < n, m + limited, limited - n)
        limits = np.array(program.limits)[sides, places]
        counts = np.isfinite(limits) & np.isclose(values.full().ravel(), limits, TIED**2, 0.0)
        own, *others = (
            sparse.csr_matrix(each.sparse())[counts].toarray()
            for each in (own, *(pair[1] for pair in beside))
        )
        slopes[sides[counts], places[counts]] = own
        others.append(slopes[sides[counts], places[counts]])  # It differs if two limits tie.
        are_smooth = all(np.allclose(each, own, JUMP, JUMP * TIED) for each in others)
        is_equation = np.equal(*program.limits)  # Two limits that only happen to meet would part.
        are_smooth &= np.allclose(slopes[0, is_equation], slopes[1, is_equation], JUMP, 0.0)
        return slopes[0], slopes[1], are_smooth


def _with_variable_parameters(graph: GraphEncoder) -> GraphEncoder:
    """Return the graph of x and p together. A parameter that is not finite stays a number."""
    compiled, is_finite = graph.compiled, np.isfinite(graph.p)
    key = np.where(is_finite, 0.0, graph.p).tobytes()
    if compiled.with_parameters[0] != key:
        x, p, f, g = graph.expressions()
        both = ca.MX.sym("x", graph.n + graph.p.size)
        own, given = ca.vertsplit(both, [0, graph.n, both.numel()])
        if not is_finite.all():
            given = ca.if_else(ca.DM(1.0 * is_finite), given, ca.DM(graph.p))
        outputs = ca.substitute([f, g], [x, p], [own, given])
        function = ca.Function("model", [both, ca.MX(0, 1)], outputs)
        compiled.with_parameters = key, CompiledGraph(function)
    return GraphEncoder(compiled.with_parameters[1])
