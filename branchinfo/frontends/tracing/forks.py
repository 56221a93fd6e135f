"""Python's own `if` on a traced value. A function with few paths is traced once along each."""

import sys
from collections.abc import Hashable

import casadi as ca

from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.tracing.refusals import BranchingError

#: Each path repeats the operators that it shares with the others.
MOST_PATHS = 16


class Forks:
    """The decisions of one trace. It takes the given `outcomes` first, and then always True.

    Only a copy of the function `may_steer`: on a path that no x takes, the original would change
    the user's own state.
    """

    def __init__(self, outcomes: tuple[bool, ...], places: Places, *, may_steer: bool) -> None:
        self.outcomes = list(outcomes)
        self._places, self._may_steer = places, may_steer
        self.conditions: list[ca.MX] = []
        #: The user's line that made the first.
        self.place: str | None = None
        self._sites: set[Hashable] = set()

    def decide(self, condition: ca.MX) -> bool:
        """The arm to take. An instruction that decides twice is in a loop, which has many paths."""
        frame = sys._getframe(2)
        if (site := (frame.f_code, frame.f_lasti)) in self._sites or not self._may_steer:
            raise BranchingError
        self._sites.add(site)
        self.place = self._places.here() if self.place is None else self.place
        self.conditions.append(condition)
        self.outcomes += [True] * (len(self.conditions) - len(self.outcomes))
        return self.outcomes[len(self.conditions) - 1]
