"""The host solvers. branchinfo finds them by entry point, as it would another package's."""

from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host
from branchinfo_adapters.proximal_bundle import ProximalBundle


@hookimpl
def provide_hosts() -> dict[str, Host]:
    """The hosts by method name."""
    return {"bundle": ProximalBundle()}
