"""The convex subproblems that the methods solve at each iteration.

For the Newton system of the barrier and active-set hosts, read in this order.

- `conic`: the program. `cones`: its cones and their scaling.
- `newton`: the equations, and how they are condensed. `newton_pattern`: the symbolic part.
- `eliminations`: the epigraph variables that go in closed form.
- `bordered`: the factorisation of what is left, with data matrices (`links`), by `factors`.
"""
