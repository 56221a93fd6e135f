"""The largest graphs that are read. At these sizes a solve takes several gigabytes."""

from branchinfo.base.errors import ModelError

#: Scalar operations: of an SX or a Pyomo model, or of a map with kinks once it is written out.
MOST_SCALARS = 20_000_000
#: Operations on vectors: those of a trace, or what a scalar graph is regrouped into. A recurrence
#: needs a few for each of its steps.
MOST_VECTORS = 500_000
#: The entries of all the arrays in a trace.
MOST_ENTRIES = 200_000_000
#: The entries of a Hessian. With more, the model is solved by first derivatives.
MOST_CURVATURES = 50_000_000


def require_few_scalars(count: int) -> None:
    """Refuse a model with more than `MOST_SCALARS` operations."""
    if count > MOST_SCALARS:
        raise ModelError(
            f"The model has {count:,} scalar operations, and at most {MOST_SCALARS:,} are read. "
            "Write it with operations on whole vectors, in MX or NumPy, or shorten it."
        )


def require_few_vectors(count: int) -> None:
    """Refuse a model that is more than `MOST_VECTORS` operations deep."""
    if count > MOST_VECTORS:
        raise ModelError(
            f"The model has {count:,} operations that must be done one after another, and at most "
            f"{MOST_VECTORS:,} are read. Make a recurrence's states variables and its steps "
            'constraints, or pass it as a Python function with encoding="black box".'
        )
