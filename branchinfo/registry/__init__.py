"""What is installed (`packages`), how plugins are registered (`hooks`), and unknown `names`."""

from branchinfo.registry.hooks import hooks_of
from branchinfo.registry.names import unknown
from branchinfo.registry.packages import Installed, encoder_for, installed, look_up

__all__ = ["Installed", "encoder_for", "hooks_of", "installed", "look_up", "unknown"]
