"""The controller and the MuJoCo arm in wall-clock time, recorded. It ends after the setpoints."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, Shutdown
from launch.substitutions import LaunchConfiguration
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
        on_exit=Shutdown(),
        **options,
    )


def generate_launch_description():
    config = Path(get_package_share_directory("robust_ampc_ros"), "config")
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "problem", default_value="mujoco_arm", description="A problem file for the arm"
            ),
            DeclareLaunchArgument("namespace", default_value="", description="Of all the nodes"),
            DeclareLaunchArgument(
                "output", default_value="", description="The run's folder; by default under runs/"
            ),
            DeclareLaunchArgument(
                "params",
                default_value=str(config / "hil.params.yaml"),
                description="The nodes' parameter file",
            ),
            node("estimator"),
            node("terminal_set"),
            node("mpc"),
            node("setpoints"),
            node("recorder", {"output": text("output")}, sigterm_timeout="120"),
            # For a rig of your own, start its driver here.
            Node(
                package="robust_ampc_ros",
                executable="mujoco_arm",
                namespace=LaunchConfiguration("namespace"),
                parameters=[LaunchConfiguration("params")],
                output="screen",
                on_exit=Shutdown(),
            ),
        ]
    )
