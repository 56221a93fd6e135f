"""Run a function on numbers that record what is done with them.

The function gets a real NumPy array of `Number`s, so views, masks, sorting and pandas are the
libraries' own. Each comparison is a decision. The outcomes of one run are a path, which is the
branch code, and the operations on its `recording` are that branch. To evaluate a branch elsewhere,
the `recorder` runs the function again and dictates the outcomes.

An `if` that only assigns is no decision, if its source can be read: `rewriting` makes it take
`both_arms`. Otherwise `merging` joins the paths into one graph where the decisions are independent
of each other, and `encoder` serves any other function one path at a time.
"""
