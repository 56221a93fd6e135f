"""Verdicts on random models against independent judges. BRANCHINFO_CASES sets their number."""

import os

from hypothesis import event, example, given, settings
from hypothesis import strategies as st

from random_convex import check_convex_model
from random_kinks import check_kinked_model
from random_units import check_model_in_units

seeds = given(st.integers(0, 2**32))
cases = settings(
    max_examples=int(os.environ.get("BRANCHINFO_CASES", "60")), derandomize=True, deadline=None
)


@cases
@seeds
@example(7398)  # A switch that is near, but no tie, spoils every step.
@example(383869)  # Multipliers that cancel must not widen the allowance for rounding.
def test_every_spelling_of_a_convex_model_gives_one_value(seed):
    check_convex_model(seed)


@cases
@seeds
@example(1069)  # A kink that nothing depends on.
def test_certify_agrees_with_the_enumeration_of_all_branches(seed):
    check_kinked_model(seed)


@cases
@seeds
@example(328)  # The unit of a constant operator must not outweigh the objective's other terms,
@example(6049)  # nor those of a constraint.
@example(1087)  # Violations are weighed in the variables' own units.
@example(1141252)  # A narrow box limits the move that tells whether a value counts as zero.
@example(2392)  # A host takes rounding for a jump.
@example(2443)  # A small row makes an infeasible program seem unbounded.
def test_no_claim_about_a_program_in_random_units_is_wrong(seed):
    event(" and ".join(check_model_in_units(seed)))
