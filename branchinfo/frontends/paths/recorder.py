"""One run of a function on `Number`s."""

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.collector import uncollected
from branchinfo.frontends.calls.exits import contained
from branchinfo.frontends.calls.user_function import UserFunction
from branchinfo.frontends.paths.library import RecordedNamespace
from branchinfo.frontends.paths.number import Number
from branchinfo.frontends.paths.recording import Recording, Steering


class Recorder:
    """Each run is of a new copy of the function, so that it leaves nothing behind."""

    def __init__(self, function: UserFunction) -> None:
        self.function = function

    @uncollected()
    def record(
        self,
        x: Array,
        steering: Steering | None = None,
        keeps_kinks: bool = True,
        both_arms: bool = False,
    ) -> Recording:
        """Return a run at x. With `both_arms`, an `if` that only assigns is no decision.

        It raises whatever the function does, and an `ExitError` if that would end the program.
        """
        function = self.function
        recording = Recording(x, steering, keeps_kinks, function.places)
        numbers = [Number(recording, i, value) for i, value in enumerate(recording.values)]
        namespace = RecordedNamespace(function.places, recording, both_arms)
        try:
            twin, *arguments = map(namespace.stand_in, (function.function, *function.arguments))
            with np.errstate(all="ignore"), contained():
                returned = twin(np.fromiter(numbers, object).reshape(function.x_shape), *arguments)
        finally:
            namespace.strays.remove()
        entries = np.asarray(function.value_in(returned), object).ravel()
        recording.outputs = [numbers[0].like(entry).node for entry in entries]
        return recording
