"""The controller for a rig: three nodes, each restarted if it dies, and a recorder if asked for."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration, NotEqualsSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue


def text(argument):
    return ParameterValue(LaunchConfiguration(argument), value_type=str)


def node(name, parameters=None, **options):
    return Node(
        package="robust_ampc_ros",
        executable=f"{name}_node",
        namespace=LaunchConfiguration("namespace"),
        parameters=[
            LaunchConfiguration("params"),
            {"problem": text("problem"), **(parameters or {})},
        ],
        output="screen",
        **options,
    )


def generate_launch_description():
    config = Path(get_package_share_directory("robust_ampc_ros"), "config")
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "problem", default_value="paper", description="A problem file, or an example's name"
            ),
            DeclareLaunchArgument("namespace", default_value="", description="Of all the nodes"),
            DeclareLaunchArgument(
                "output", default_value="", description="The run's folder; by default, no recording"
            ),
            DeclareLaunchArgument(
                "params",
                default_value=str(config / "controller.params.yaml"),
                description="The nodes' parameter file",
            ),
            node("estimator", respawn=True, respawn_delay=1.0),
            node("terminal_set", respawn=True, respawn_delay=1.0),
            node("mpc", respawn=True, respawn_delay=0.2),
            node(
                "recorder",
                {"output": text("output")},
                condition=IfCondition(NotEqualsSubstitution(LaunchConfiguration("output"), "")),
                sigterm_timeout="120",
            ),
        ]
    )
