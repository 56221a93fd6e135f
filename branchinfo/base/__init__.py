"""What every layer shares: the encoder interface, arrays, errors, limits and counts."""
