"""What passes from a solver to the certificate beside the point."""

from collections.abc import Sequence
from dataclasses import dataclass

from branchinfo.base.arrays import Array


@dataclass(frozen=True)
class Hint:
    """What a solver can tell the certificate, to save it work. All of it is checked."""

    #: Multipliers of the operators' rows and the constraints, and the step that they belong to.
    weights: Array | None = None
    step: Array | None = None
    #: Points whose gradients may help a model that does not show its kinks.
    points: Sequence[Array] = ()
    #: False if the user wants no second derivatives to be evaluated.
    second_derivatives: bool = True
    #: A `ConicProgram` of the model, and its duals. Only one that the library built is used.
    conic: tuple[object, Array] | None = None
    #: The same for a scaled `HingeModel` at the point, and the multipliers of its arms.
    hinges: tuple[object, Array] | None = None
