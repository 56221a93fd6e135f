"""Minimise piecewise-smooth functions with branch information."""

from branchinfo import problems
from branchinfo.encoding.interface import Encoder, Point
from branchinfo.errors import ModelError, PluginError
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host, Outcome
from branchinfo.result import Result, Status
from branchinfo.solving.encode import encode
from branchinfo.solving.methods import augment, minimize

__all__ = [
    "Encoder",
    "Host",
    "ModelError",
    "Outcome",
    "PluginError",
    "Point",
    "Result",
    "Status",
    "augment",
    "encode",
    "hookimpl",
    "minimize",
    "problems",
]
