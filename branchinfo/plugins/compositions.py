"""Which plugins and parameters make up `+branch` and the paper's three algorithms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from branchinfo import registry
from branchinfo.hookspecs import DECISIONS
from branchinfo.host import Host
from branchinfo.plugins.branch_bundle import BranchBundle
from branchinfo.plugins.enhanced import JointAndGapReduction
from branchinfo.plugins.epigraphs import Epigraphs
from branchinfo.plugins.line_search import BranchAwareLineSearch
from branchinfo.plugins.nearest import NearestBranches
from branchinfo.plugins.operator_arms import OperatorArms
from branchinfo.plugins.operator_model import OperatorModel
from branchinfo.plugins.smooth_form import SmoothForm

#: The parameters of the paper's experiments. Its final radius, 1e-5, is a tenth of `tol`.
PAPER = {
    "tol": 1e-4,
    "radius": 0.1,
    "radius_factor": 0.1,
    "target": 1e-3,
    "target_factor": 0.9,
    "decrease": 1e-2,
    "backtrack": 0.5,
    "adaptive": False,
}


#: The usual plugins of a first-order host, by the word for each in a method's name.
INGREDIENTS: dict[str, type] = {
    "representatives": BranchBundle,
    "search": BranchAwareLineSearch,
    "arms": OperatorArms,
}
#: The word for the host's own settings that `for_branches` changes.
ADAPTIVE = "adaptive"


def ingredients(host: Host) -> list[str]:
    """Return the words for all that `+branch` gives a first-order host and that can act on it."""
    words = [word for word, kind in INGREDIENTS.items() if can_act(kind(), host)]
    return words + [ADAPTIVE] * (host.for_branches() != host)


def composed(host: Host, words: Sequence[str]) -> tuple[Host, tuple[object, ...]]:
    """Return a host and its plugins, with these ingredients alone."""
    plugins = tuple(kind() for word, kind in INGREDIENTS.items() if word in words)
    return host.for_branches() if ADAPTIVE in words else host, plugins


def can_act(plugin: object, host: Host) -> bool:
    """Tell whether a plugin only watches, or answers a hook that the host may call."""
    answered = {name for name in DECISIONS if hasattr(plugin, name)}
    return host.decisions is None or not answered or not answered.isdisjoint(host.decisions)


def are_usual(plugins: Sequence[object], host: Host) -> bool:
    """Tell whether these include every plugin of `+branch` that can act on the host."""
    usual = [type(plugin) for plugin in branch_plugins() if can_act(plugin, host)]
    return all(any(isinstance(plugin, kind) for plugin in plugins) for kind in usual)


def plugins_by_name() -> dict[str, Callable[[], object]]:
    """Our plugin classes, and those of installed packages."""
    ours = (
        OperatorArms,
        BranchBundle,
        BranchAwareLineSearch,
        NearestBranches,
        JointAndGapReduction,
        OperatorModel,
        SmoothForm,
        Epigraphs,
    )
    return {plugin.__name__: plugin for plugin in ours} | registry.installed().plugins


def branch_plugins() -> tuple[object, ...]:
    """The plugins that `augment` gives every host. Each acts only where its hooks are called."""
    return *whole_code_plugins(), OperatorArms(), SmoothForm(), Epigraphs()


def whole_code_plugins() -> tuple[object, ...]:
    """Return the plugins that need only branch codes, which every encoder has."""
    return BranchBundle(), BranchAwareLineSearch()


def paper_methods(hosts: Mapping[str, Any]) -> dict[str, tuple[Host, tuple[object, ...]]]:
    """`bigd`, `bigd-nearest` and `ebigd`, each as a host and its plugins."""
    host, search = replace(hosts["gs"], **PAPER), BranchAwareLineSearch()
    return {
        "bigd": (host, (BranchBundle(), search)),
        "bigd-nearest": (host, (NearestBranches(), search)),
        "ebigd": (hosts["gs"].for_branches(), (BranchBundle(), search, JointAndGapReduction())),
    }
