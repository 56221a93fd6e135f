"""The message for a name that is not known."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the message for an unknown name, with the known names and the nearest one."""
    names = list(known)
    hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(str(name), names, 1))
    return f"Unknown {kind} {name!r}.{hint} Known {kind}s: {', '.join(names)}."
