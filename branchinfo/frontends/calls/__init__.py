"""Call the user's function with plain numbers: a `black_box`, with `differences` for a gradient."""
