"""The `branchinfo` command. Exit status: 0 converged, 1 not converged, 2 bad input."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from branchinfo.cli import compare, listing, solve

_COMMANDS = {
    "solve": (solve, "minimise a test problem or a model of your own"),
    "compare": (compare, "run methods on problems and report how they do"),
    "list": (listing, "show the methods, plugins and problems"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="branchinfo", description="Minimise piecewise-smooth functions."
    )
    parser.add_argument("--version", action="version", version=version("branchinfo"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    arguments = parser.parse_args(_with_negative_values(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"branchinfo: {text}", file=sys.stderr
            )
            return _COMMANDS[arguments.command][0].run(arguments)
    except (ValueError, ImportError, OSError) as error:
        print(f"branchinfo: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("branchinfo: interrupted", file=sys.stderr)
        return 1


def _with_negative_values(words: Sequence[str]) -> list[str]:
    """Spell `--x0 -1,2` as `--x0=-1,2`, which argparse does not take for two options."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and re.fullmatch(r"--?[a-z][\w-]*", joined[-1])
            and re.match(r"-([\d.]|inf)", word)
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
