"""Minimise piecewise-smooth functions with branch information."""

from branchinfo import problems
from branchinfo.encoding.interface import Encoder, Point
from branchinfo.errors import ModelError, PluginError
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host, Outcome
from branchinfo.plugins.branch_bundle import BranchBundle
from branchinfo.plugins.line_search import BranchAwareLineSearch
from branchinfo.result import Result, Status
from branchinfo.solving.encode import encode
from branchinfo.solving.methods import augment, minimize
from branchinfo.study import compare

__all__ = [
    "BranchAwareLineSearch",
    "BranchBundle",
    "Encoder",
    "Host",
    "ModelError",
    "Outcome",
    "PluginError",
    "Point",
    "Result",
    "Status",
    "augment",
    "compare",
    "encode",
    "hookimpl",
    "minimize",
    "problems",
]
