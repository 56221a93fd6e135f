"""What a result tells beyond its point and its verdict.

- `kink_places`: where the user wrote the kinks that x lies on.
- `causes`: what a failure is due to, by the user's own names.
- `optimum`, `active_branch`: how the answer moves with the parameters and the limits.
"""
