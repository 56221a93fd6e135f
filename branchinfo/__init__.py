"""Minimise piecewise-smooth functions with branch information."""

import importlib
from typing import TYPE_CHECKING

from branchinfo import problems
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.errors import ModelError, PluginError
from branchinfo.cuts import Cuts
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Bundle, Host, Line, Outcome
from branchinfo.plugins.branch_bundle import BranchBundle
from branchinfo.plugins.line_search import BranchAwareLineSearch
from branchinfo.plugins.operator_arms import OperatorArms
from branchinfo.result import Result, Status
from branchinfo.run import Run
from branchinfo.solving.certify import certify
from branchinfo.solving.encode import encode
from branchinfo.solving.methods import augment, minimize
from branchinfo.solving.mixin import BranchMixin
from branchinfo.solving.nlpsol import nlpsol

if TYPE_CHECKING:
    from branchinfo.study import ablate, compare

__all__ = [
    "BranchAwareLineSearch",
    "BranchBundle",
    "BranchMixin",
    "Bundle",
    "Cuts",
    "Encoder",
    "Host",
    "Line",
    "ModelError",
    "OperatorArms",
    "Outcome",
    "PluginError",
    "Point",
    "Result",
    "Run",
    "Status",
    "ablate",
    "augment",
    "certify",
    "compare",
    "encode",
    "hookimpl",
    "minimize",
    "nlpsol",
    "problems",
]


def __getattr__(name: str) -> object:
    """Load the study code at its first use, so that a solve does not wait for it."""
    if name not in ("ablate", "compare"):
        raise AttributeError(f"module 'branchinfo' has no attribute {name!r}")
    return getattr(importlib.import_module("branchinfo.study"), name)
