"""The piecewise linearisation of a graph at a point, which steps and the certificate both read.

Each operator j makes its output y_j from rows that are smooth in z = (x, y). Linearising the rows,
and keeping the operators, gives a piecewise-linear model that holds every branch at once.

For example, |x - 1| + x**2 is f = y + x**2 with y = max(x - 1, 1 - x). The words are:

- *Operator*, *output*: a max, min, abs, if_else (*select*), comparison (*switch*) or 2-norm, and
  its value y_j. A *link* is a linear combination with an output of its own, to keep rows sparse.
- *Arm*: one of the functions that an operator chooses among. The *active* arm is the one taken.
- *Row*: an arm, a switch's argument, a select's condition, a norm's component, a link's sum, or a
  constraint. `weights` are the rows' Lagrange multipliers.
- *Branch*: the smooth function that results from a choice of one arm for each operator.
- *Tie*, *kink*: arms that have the same value, and the surface on which they do.
- *Hinge*: a select whose arms meet where it switches, so that it is a maximum or a minimum.
- *Unit*: u_k = max(|x_k|, 1). A *unit move* changes each x_k by up to u_k, and a *relative
  distance* is in these units. A row's *reach* is the most that a unit move changes it, to first
  order.

For the model at a point, read `piecewise`, then `branch` (the chain rule), and then its
simplifications: `hinges`, `surfaces` and `substitution`.

For the smooth program of a whole solve, read `treatments`, `monotonicity` and `convex_positions`
(which operators get an epigraph), `epigraph` (the rows), `data_links`, `epigraph_program` (their
values) and `optimality` (the stopping test).
"""
