"""Read a Python function at the best of three levels.

1. A *graph*, which `tracing` makes of its array operations.
2. *Paths*: the outcomes of its comparisons are the branch code, and `paths` records each branch.
3. A *black box*: its values, and its own gradient or differences, by `calls`.

`reading` tries them in this order, and `comparison` holds each to the function itself.
"""
