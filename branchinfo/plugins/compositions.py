"""Which plugins and parameters make up `+branch` and the paper's three algorithms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from branchinfo import registry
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
