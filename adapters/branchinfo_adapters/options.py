"""Checks on a host's options."""


def require_fractions(host: object, *names: str) -> None:
    """Refuse options that are not strictly between 0 and 1."""
    for name in names:
        if not 0 < (value := getattr(host, name)) < 1:
            raise ValueError(f"The option {name} must be between 0 and 1, not {value!r}.")


def require_positive(host: object, *names: str) -> None:
    """Refuse options that are not positive and finite."""
    for name in names:
        if not 0 < (value := getattr(host, name)) < float("inf"):
            raise ValueError(f"The option {name} must be positive and finite, not {value!r}.")
