"""The linear algebra and the subproblems of each iteration. Nothing here knows a model.

For the Newton system of the barrier and active-set hosts, read in this order.

- `conic`: the program. `cones`: its cones and their scaling.
- `newton`: the equations, and how they are condensed. `newton_pattern`: the symbolic part.
- `eliminations`: the epigraph variables that go in closed form.
- `bordered`: the factorisation of what is left, with data matrices (`links`).

Everything else has one file.

- `factors`: symmetric factorisations and their inertia. `saddle_point`: a KKT matrix.
- `libraries`: the door to PIQP, Clarabel, DAQP and HiGHS.
- `sparse_qp`: a general QP. `presolve` shrinks it, `minimax` solves one shape of it by its dual,
  and `active_set` polishes its solution.
- `simplex`, `proximal` and `quartic`: the steps of the sampling and bundle methods.
- `convexify` and `negative_curvature`: what is done with an indefinite Hessian.
- `disjunctive`: the mixed-integer search among branches.
"""
