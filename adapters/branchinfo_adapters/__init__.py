"""The host solvers. branchinfo finds them by entry point, as it would another package's."""

from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host
from branchinfo_adapters.active_set import ActiveSet
from branchinfo_adapters.barrier import Barrier
from branchinfo_adapters.casadi_ipopt import CasadiIpopt
from branchinfo_adapters.gradient_sampling import GradientSampling
from branchinfo_adapters.ipopt import Ipopt
from branchinfo_adapters.proximal_bundle import ProximalBundle
from branchinfo_adapters.quasi_newton import QuasiNewton
from branchinfo_adapters.trust_bundle import TrustBundle


@hookimpl
def provide_hosts() -> dict[str, Host]:
    """The hosts by method name."""
    return {
        "gs": GradientSampling(),
        "bundle": ProximalBundle(),
        "trust-bundle": TrustBundle(),
        "qn": QuasiNewton(),
        "active-set": ActiveSet(),
        "barrier": Barrier(),
        "casadi-ipopt": CasadiIpopt(),
        "ipopt": Ipopt(),
    }
