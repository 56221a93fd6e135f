"""Which plugins and parameters make up `+branch` and the paper's three algorithms."""

from collections.abc import Mapping

from branchinfo.host import Host


def branch_plugins() -> tuple[object, ...]:
    """The plugins that `augment` gives every host."""
    return ()


def paper_methods(hosts: Mapping[str, Host]) -> dict[str, tuple[Host, tuple[object, ...]]]:
    """`bigd`, `bigd-nearest` and `ebigd`, each as a host and its plugins."""
    return {}
