"""The Ipopt in CasADi's wheel, which needs no compiler. It evaluates through our own functions.

Its filter and its restoration phase cope with curved valleys and degenerate constraints, on which
the barrier host gives up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.treatment import Treatment
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram, Homotopy, Values
from branchinfo_adapters.barrier.progress import FAR, VIOLATION, has_run_away
from branchinfo_adapters.barrier.start import PUSH, inside

#: The verdict is ours, so Ipopt stays within the true bounds, and is asked for more than usual.
DEFAULTS = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
#: The most iterations on a smooth program, and on one with kinks, where Ipopt may never end.
ITERATIONS, ITERATIONS_WITH_KINKS = 3000, 100
#: Each level of a homotopy is solved afresh from the last, as in Scholtes' method. Its degenerate
#: constraints suit the adaptive barrier parameter.
ON_A_HOMOTOPY = {"mu_strategy": "adaptive", "tol": 1e-8, "max_iter": 200}
#: The levels are this factor apart. They end here if none is feasible, or after so many failures.
CUT, LEAST, FAILURES = 0.1, 1e-13, 3
_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
_ANSWERS = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True)
class CasadiIpopt(Host):
    """An interior-point method for smooth programs. Its own status never makes a success.

    Examples
    --------
    >>> import branchinfo as bi
    >>> bi.minimize(lambda x: (x[0] - 1) ** 2, [0.9], method=CasadiIpopt(tol=1e-8)).x.round(6)
    array([1.])
    """

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    #: Ipopt's own options.
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    decisions: ClassVar = ("conic_program",)
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        start = inside(run, start, PUSH)
        program = run.conic_program(start, structured=False, others=Treatment.PAIR)
        if program is None:
            return Outcome(Status.FAILED, message="Ipopt needs second derivatives at the start.")
        if program.is_piecewise_linear:
            return Outcome(Status.FAILED, message="Some kinks are in no convex position.")
        most = ITERATIONS_WITH_KINKS if program.has_kinks else ITERATIONS
        far = FAR * max(np.abs(program.z_at(start)).max(), 1.0)
        options = DEFAULTS | {"max_iter": most, "diverging_iterates_tol": far}
        if program.homotopy is None:
            status, z, duals = _Solve(run, program, options | dict(self.ipopt))(program.z_at(start))
        else:
            solve = _Solve(run, program, options | ON_A_HOMOTOPY | dict(self.ipopt))
            status, z, duals = solve.along(program.homotopy, program.z_at(start))
        point = run.evaluate(z[: run.n].clip(run.program.lbx, run.program.ubx))
        is_usable = run.program.is_feasible(point, run.ledger.settings.feastol)
        is_usable |= status in _ANSWERS and math.isfinite(point.value)
        if not is_usable or has_run_away(point, start) or status == "Diverging_Iterates":
            return Outcome(Status.FAILED, message=f"Ipopt ended with {status}.")
        return Outcome(Status.STALLED, point, hint=program.hint(duals))


class _Solve:
    """One run of Ipopt. An exception is held until Ipopt has been told to stop."""

    def __init__(self, run: Run, program: ConicProgram, options: Mapping[str, Any]) -> None:
        self._run, self._program, self._last = run, program, program.first
        self._raised: BaseException | None = None
        self._callbacks: list[_Callback] = []
        self._has_started = False
        #: The rows that Ipopt gets as constraints: all but the bounds.
        self._rows = np.flatnonzero(program.bounded < 0)
        jacobian = program.first.jacobian
        places = sparse.csr_matrix(
            (np.arange(1, jacobian.nnz + 1), jacobian.indices, jacobian.indptr), jacobian.shape
        )
        self._jacobian = places[self._rows].tocsc()
        self._ipopt = self._solver(program.first.z.size, options)

    def __call__(self, z: Array) -> tuple[str, Array, Array]:
        """Solve from `z`, and return Ipopt's status, its z and the duals."""
        program, model = self._program, self._run.program
        self._has_started = False
        self._last = program.evaluate(z)
        lower, upper = np.full((2, z.size), [[-np.inf], [np.inf]])
        of_signs = np.flatnonzero(program.bounded >= program.n)
        lower[program.bounded[of_signs]] = 0.0
        lower[: program.n], upper[: program.n] = model.lbx, model.ubx
        lbg = np.where(self._rows < program.cones.size, -np.inf, 0.0)
        found = self._ipopt(x0=z, lbx=lower, ubx=upper, lbg=lbg, ubg=0.0)
        if self._raised:
            raise self._raised
        z, of_bounds, of_rows = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        duals = program.duals_of(np.r_[np.zeros(model.lbg.size), of_bounds[: program.n]])
        duals[self._rows] = of_rows
        np.maximum(duals[: program.cones.size], 0.0, out=duals[: program.cones.size])
        return self._ipopt.stats()["return_status"], z, duals

    def along(self, homotopy: Homotopy, z: Array) -> tuple[str, Array, Array]:
        """Solve one level after another, until the model's own constraints hold at an answer."""
        run, failures = self._run, 0
        while True:
            status, z, _ = found = self(z)
            failures += status not in _ANSWERS
            feastol = VIOLATION * run.ledger.settings.feastol
            is_met = self._program.is_feasible(run.centre, self._last, feastol)
            if is_met or failures == FAILURES or homotopy.remaining < LEAST:
                return found
            homotopy.remaining *= CUT

    def _solver(self, n: int, options: Mapping[str, Any]) -> ca.Function:
        m, rows, at = self._rows.size, self._rows, self._at
        jacobian, entries = _sparsity(self._jacobian), self._jacobian.data - 1
        hessian = _sparsity(self._program.triangle.pattern.T)
        f = self._function("f", [n], [1], lambda z: [at(z).objective])
        g = self._function("g", [n], [m], lambda z: [at(z).rows[rows]])
        x = ca.MX.sym("x", n)
        functions = {
            "grad_f": self._function("grad_f", [n, 0], [1, n], lambda z, _: at(z)[1:3]),
            "jac_g": self._function(
                "jac_g",
                [n, 0],
                [m, jacobian],
                lambda z, _: [at(z).rows[rows], at(z).jacobian.data[entries]],
            ),
            "hess_lag": self._function("hess_lag", [n, 0, 1, m], [hessian], self._hessian),
            "iteration_callback": self._function(
                "iterated", [n, 1, m, n, m, 0], [1], self._iterated
            ),
        }
        nlp = {"x": x, "f": f(x), "g": g(x)}
        return ca.nlpsol("ipopt", "ipopt", nlp, _QUIET | functions | {"ipopt": dict(options)})

    def _at(self, z: Array) -> Values:
        if not np.array_equal(z, self._last.z):
            self._last = self._program.evaluate(z.copy())
        return self._last

    def _hessian(self, z: Array, _: Array, of_objective: Array, of_rows: Array) -> list[Array]:
        duals = np.zeros(self._program.bounded.size)
        duals[self._rows] = of_rows
        return [self._program.hessian(z, duals, of_objective.item())]

    def _iterated(self, z: Array, *_: Array) -> list[float]:
        run = self._run
        if self._has_started:
            point = run.evaluate(z[: run.n].clip(run.program.lbx, run.program.ubx))
            run.end_iteration(point if math.isfinite(point.value) else run.centre)
        self._has_started = True
        return [0.0]

    def _function(
        self,
        name: str,
        inputs: list[Any],
        outputs: list[Any],
        compute: Callable[..., Sequence[Any]],
    ) -> ca.Function:
        def held(*arguments: Array) -> Sequence[Any]:
            if self._raised is None:
                try:
                    return compute(*arguments)
                except BaseException as error:
                    self._raised = error
            return [1.0] * len(outputs)  # From the iteration's callback, this stops Ipopt.

        self._callbacks.append(_Callback(name, inputs, outputs, held))
        return self._callbacks[-1]


class _Callback(ca.Callback):
    """A Python function of arrays. Each input and output is given by its size or its pattern."""

    def __init__(
        self,
        name: str,
        inputs: list[Any],
        outputs: list[Any],
        compute: Callable[..., Sequence[Any]],
    ) -> None:
        super().__init__()
        self._compute, (self._inputs, self._outputs) = (
            compute,
            (
                [ca.Sparsity.dense(part, 1) if isinstance(part, int) else part for part in parts]
                for parts in (inputs, outputs)
            ),
        )
        self._zeros = [np.zeros(pattern.nnz()) for pattern in self._inputs]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        given = zip(inputs, self._zeros, strict=True)
        results = self._compute(*(np.frombuffer(part) if part else zeros for part, zeros in given))
        for output, result in zip(outputs, results, strict=True):
            if output:
                np.frombuffer(output)[:] = result
        return 0


def _sparsity(matrix: sparse.csc_matrix) -> ca.Sparsity:
    return ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
