"""What a study keeps of one run. These fields are version 1 of the stored format.

Stored studies must stay readable: never rename a field or change its meaning, and give every new
field a default.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

#: The largest violation at which a point's value counts.
FEASIBLE = 1e-6

#: The label of a problem's own start, where that is a published one and where it is not.
PUBLISHED, OWN = "published", "own"

#: What a run may be charged for, and the word for it. "evaluations" is nfev + njev. "work" is the
#: same, but for a Jacobian or a Hessian, which counts as `jacobian_weight` gradients.
COSTS = {
    "seconds": "time",
    "cpu_seconds": "processor time",
    "work": "weighted evaluations",
    "nfev": "values",
    "njev": "derivative calls",
    "evaluations": "evaluations",
    "ngrad": "gradients",
    "njac": "Jacobians",
    "nhess": "Hessians",
}

#: Columns of equal length, by name.
Series = dict[str, list[Any]]

_NESTED = {"column": False}


class Instance(NamedTuple):
    """What the methods are compared on."""

    problem: str
    n: int
    start: str
    seed: int


@dataclass(frozen=True)
class Record:
    """One run. None stands for a figure that is unknown or not finite.

    Examples
    --------
    >>> Record("cb2", n=2, start="published", seed=0, method="qn", fun=2.0, optimum=1.5).gap
    0.5
    """

    problem: str
    n: int
    start: str
    seed: int
    method: str
    #: A `Status` name in lower case.
    status: str = "failed"
    success: bool = False
    #: The objective and the largest violation, recomputed at the final point.
    fun: float | None = None
    maxcv: float | None = None
    optimum: float | None = None
    maximise: bool = False
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    nqp: int | None = None
    seconds: float | None = None
    evaluation_seconds: float | None = None
    qp_seconds: float | None = None
    message: str = ""
    local_minima: list[float] = field(default_factory=list, metadata=_NESTED)
    options: dict[str, Any] = field(default_factory=dict, metadata=_NESTED)
    #: Digests of the "problem", the "method" with its options, and the whole "study"'s settings.
    #: A "start" that the user gave has one too. "digests" is the version of their recipe.
    settings: dict[str, str] = field(default_factory=dict, metadata=_NESTED)
    versions: dict[str, str] = field(default_factory=dict, metadata=_NESTED)
    #: The best feasible "fun" so far, with the "seconds" and each count spent. Thinned.
    progress: Series = field(default_factory=dict, metadata=_NESTED)
    #: The solver's "iteration", "bundle_size" and "branches_seen". Thinned.
    history: Series = field(default_factory=dict, metadata=_NESTED)
    #: What `njev` is made of: gradients, Jacobians of all arms or constraints, and Hessians.
    ngrad: int | None = None
    njac: int | None = None
    nhess: int | None = None
    #: It ended at its start, and that is not stationary.
    is_idle: bool = field(default=False, metadata=_NESTED)
    #: The processor time of all its threads.
    cpu_seconds: float | None = None
    #: The time of a Jacobian of all arms over that of a gradient, as measured after the run.
    jacobian_weight: float | None = None

    @property
    def instance(self) -> Instance:
        """The problem, size, start and seed."""
        return Instance(self.problem, self.n, self.start, self.seed)

    @property
    def place(self) -> tuple[object, ...]:
        """The instance and the method. Earlier releases called any problem's start published."""
        start = PUBLISHED if self.start == OWN else self.start
        return self.problem, self.n, start, self.seed, self.method

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two records of the same run with the same settings."""
        return (*self.instance, self.method, *sorted(self.settings.items()))

    @property
    def is_feasible(self) -> bool:
        """Whether the run ended with a finite value at a feasible point."""
        return self.fun is not None and self.maxcv is not None and self.maxcv <= FEASIBLE

    @property
    def tracks_branches(self) -> bool:
        """Whether the method kept count of the branches that it met."""
        return any(self.history.get("branches_seen", ()))

    @property
    def gap(self) -> float | None:
        """How much worse the final value is than the optimum, where that is known."""
        if self.fun is None or self.optimum is None:
            return None
        return self.excess(self.fun, self.optimum)

    def spent(self, unit: str, step: int | None = None) -> float:
        """Return one of the `COSTS`, in all or up to a step of `progress`."""
        counts = self.row() if step is None else {k: v[step] for k, v in self.progress.items()}
        weights: dict[str, float | None] = {unit: 1}
        if unit in ("evaluations", "work"):
            weights = {"nfev": 1, "njev": 1}
        if unit == "work" and (self.njac is None or self.njac or self.nhess):
            weight = self.jacobian_weight
            weights = {"nfev": 1, "ngrad": 1, "njac": weight, "nhess": weight}
        if None in weights.values() or any(counts.get(name) is None for name in weights):
            advice = "seconds" if unit == "cpu_seconds" else "evaluations"
            raise ValueError(f"This study was stored without its {COSTS[unit]}. Use {advice}.")
        return sum(weight * counts[name] for name, weight in weights.items())

    def excess(self, value: float, reference: float) -> float:
        """How much worse `value` is than `reference`, for this problem's sense."""
        return reference - value if self.maximise else value - reference

    def row(self) -> dict[str, Any]:
        """The scalar fields and the gap: one row of `results.csv`."""
        return {name: getattr(self, name) for name in COLUMNS}

    def __repr__(self) -> str:
        return f"Record({', '.join(f'{name}={value!r}' for name, value in self.row().items())})"


COLUMNS = [spec.name for spec in fields(Record) if spec.metadata.get("column", True)]
COLUMNS.insert(COLUMNS.index("fun") + 1, "gap")
