"""What every layer shares: arrays, sparse patterns, errors, limits and counts."""
