"""Robust adaptive MPC that learns unknown dynamics and certifies its inputs."""

from pkgutil import extend_path

# The generated `msg` and `srv` packages exist only in the installed copy, which a checkout hides.
__path__ = extend_path(__path__, __name__)
