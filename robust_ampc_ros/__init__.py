"""Robust adaptive MPC that learns unknown dynamics and certifies its inputs."""

from pkgutil import extend_path

# The generated `msg` and `srv` packages exist only in the installed copy, which a checkout hides.
__path__ = extend_path(__path__, __name__)

from robust_ampc_ros.control.controller import Controller
from robust_ampc_ros.errors import AssumptionViolated, BadInput, EmptyTerminalSet, RobustAmpcError
from robust_ampc_ros.problem.loading import load_problem

__all__ = [
    "AssumptionViolated",
    "BadInput",
    "Controller",
    "EmptyTerminalSet",
    "RobustAmpcError",
    "load_problem",
]
