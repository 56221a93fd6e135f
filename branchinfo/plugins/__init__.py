"""Plugins: what branch information changes in a host. None of them knows a host."""
