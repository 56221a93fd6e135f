"""A solve as a node of a CasADi graph, and the node of its exact forward derivative."""

from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.result import Result
from branchinfo.solving.nlp import Nlp

#: In their order, with their defaults.
INPUTS = {"x0": 0.0, "p": 0.0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}
INPUTS |= {"lam_x0": 0.0, "lam_g0": 0.0}
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
#: The step of the differences that give second derivatives: far above a solution's own error.
STEP = 1e-4

#: By input: whether the answer is a function of it.
_MATTERS = [name in ("p", "lbx", "ubx", "lbg", "ubg") for name in INPUTS]


class _Node(ca.Callback):
    def __init__(
        self, name: str, inputs: list[ca.Sparsity], outputs: list[ca.Sparsity], **options: Any
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.construct(name, options)

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self.inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self.outputs[index]


class Solve(_Node):
    """It remembers its last solve, at which the derivatives are then asked for."""

    def __init__(self, nlp: Nlp, inputs: list[ca.Sparsity], outputs: list[ca.Sparsity]) -> None:
        self.nlp = nlp
        self._last: tuple[list[bytes], Result] | None = None
        self._derivatives: list[_Forward] = []  # A graph does not keep a callback alive.
        super().__init__("solve", inputs, outputs, is_diff_in=_MATTERS)

    def eval(self, inputs: list[ca.DM]) -> list[ca.DM]:
        """Solve."""
        given = {name: np.array(v.nonzeros()) for name, v in zip(INPUTS, inputs, strict=True)}
        key = [vector.tobytes() for vector in given.values()]
        if not (given["lam_x0"].any() or given["lam_g0"].any()):  # They are the defaults.
            del given["lam_x0"], given["lam_g0"]
        for lower, upper in ((given["lbx"], given["ubx"]), (given["lbg"], given["ubg"])):
            # A difference in one side of an equality moves it by half, as the other side does.
            crossed = (lower > upper) & (lower <= upper + 2 * STEP)
            lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        found = self.nlp.solve({name: v for name, v in given.items() if v.size})
        self._last = key, self.nlp.stats["result"]
        pairs = zip(self.outputs, OUTPUTS, strict=True)
        return [ca.DM(pattern, ca.DM(found[name])) for pattern, name in pairs]

    def result_at(self, inputs: list[ca.DM]) -> Result:
        """Return the result for these inputs, by a solve unless they were the last."""
        if not self._last or self._last[0] != [np.array(v.nonzeros()).tobytes() for v in inputs]:
            self.eval(inputs)
        assert self._last is not None
        return self._last[1]

    def has_forward(self, count: int) -> bool:
        """Always."""
        return True

    def get_forward(self, count: int, name: str, *names_and_options: Any) -> ca.Function:
        """Return the derivative in `count` directions."""
        self._derivatives.append(_Forward(self, count, name))
        return self._derivatives[-1]


class _Forward(_Node):
    """(the inputs, the outputs, the inputs' seeds) -> the outputs' changes."""

    def __init__(self, solve: Solve, count: int, name: str) -> None:
        self._solve, self._count = solve, count
        unused = [ca.Sparsity(*pattern.shape) for pattern in solve.outputs]
        seeds, changes = (
            [ca.repmat(pattern, 1, count) for pattern in patterns]
            for patterns in (solve.inputs, solve.outputs)
        )
        options = {"enable_fd": True, "fd_options": {"h": STEP, "h_iter": 0}}
        matters = _MATTERS + [False] * len(unused) + _MATTERS
        super().__init__(
            name, solve.inputs + unused + seeds, changes, is_diff_in=matters, **options
        )

    def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
        result = self._solve.result_at(arguments[: len(INPUTS)])
        seeds: dict[str, Array] = {
            name: np.reshape(seed.nonzeros(), (self._count, seed.nnz() // self._count)).T
            for name, seed in zip(INPUTS, arguments[-len(INPUTS) :], strict=True)
        }
        found = self._solve.nlp.derivatives(result, seeds)
        pairs = zip(self.outputs, OUTPUTS, strict=True)
        return [ca.DM(pattern, ca.DM(found[name].ravel("F"))) for pattern, name in pairs]
