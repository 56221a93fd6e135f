"""The piecewise linearisation of a graph at a point, which steps and the certificate both read.

Each operator j makes its output y_j from rows that are smooth in z = (x, y). Linearising the rows,
and keeping the operators, gives a piecewise-linear model that holds every branch at once.

For example, |x - 1| + x**2 is f = y + x**2 with y = max(x - 1, 1 - x).
`docs/glossary.md` defines the words.

For the model at a point, read `piecewise`, then `branch` (the chain rule), and then its
simplifications: `hinges`, `surfaces` and `substitution`. A step minimises its convex majorant, the
`step_model`.

For the smooth program of a whole solve, read `treatments`, `monotonicity` and `convex_positions`
(which operators get an epigraph), `epigraph` (the rows), `data_links`, `epigraph_program` (their
values) and `optimality` (the stopping test, by the formulas of `relative_errors`). For the kinks in
other positions, read `other_positions`, `tournaments`, `argument_sizes`, `fixed_outputs`
and `homotopy`.

For few variables and many kinks, `hinge_model` and `face` have the model at a point in x alone.
"""
