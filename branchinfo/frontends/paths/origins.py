"""The lines at which a recorded run made its kinks and comparisons."""

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.operations import SWITCHES
from branchinfo.frontends.calls.origins import Origin
from branchinfo.frontends.paths.merging import in_vectors
from branchinfo.frontends.paths.recording import Recording


def origins_of(recording: Recording, points: Sequence[Array]) -> Iterator[Origin]:
    """Yield each of them with its values at some points."""
    graph = recording.as_graph()
    lines = {node: line for node, line in recording.lines.items() if line is not None}
    nodes = [
        graph.apply(ca.OP_SUB, *graph.operands[k]) if graph.operations[k] in SWITCHES else k
        for k in lines
    ]
    function = in_vectors(graph, nodes)
    values = np.hstack([function(x).full() for x in points])
    for (node, line), own in zip(lines.items(), values, strict=True):
        yield Origin(line, (), own[None], graph.operations[node] in SWITCHES)
