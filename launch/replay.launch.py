"""Play a bag into the controller, on simulated time. The MPC node only says what it would do.

The player publishes the recorded commands again, so everything here stays on this host.
"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    SetEnvironmentVariable,
    Shutdown,
    UnsetEnvironmentVariable,
)
from launch.conditions import IfCondition, UnlessCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

# What a bag of our own holds, and the live nodes publish anew.
RESULTS = "/(plan|shadow/input|bounds|(envelope|terminal_set)(_copy)?|markers|diagnostics|clock)$"


def text(argument):
    return ParameterValue(LaunchConfiguration(argument), value_type=str)


def node(name, parameters=None):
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
    )


def player(*flags, condition):
    command = ["ros2", "bag", "play", LaunchConfiguration("bag"), "--clock", "1000"]
    command += ["--rate", LaunchConfiguration("rate"), "--delay", LaunchConfiguration("delay")]
    command += ["--exclude-regex", RESULTS, "--disable-keyboard-controls", *flags]
    return ExecuteProcess(cmd=command, output="screen", condition=condition, on_exit=Shutdown())


def generate_launch_description():
    config = Path(get_package_share_directory("robust_ampc_ros"), "config")
    loop = LaunchConfiguration("loop")
    return LaunchDescription(
        [
            DeclareLaunchArgument("problem", description="A problem file, or an example's name"),
            DeclareLaunchArgument("bag", description="The rosbag2 to play"),
            DeclareLaunchArgument("namespace", default_value="", description="Of the bag's topics"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Times real time"),
            DeclareLaunchArgument("loop", default_value="false", description="Play until stopped"),
            DeclareLaunchArgument(
                "delay", default_value="5", description="Seconds for the nodes to start"
            ),
            DeclareLaunchArgument(
                "envelope", default_value="", description="A file to keep what is learned in"
            ),
            DeclareLaunchArgument(
                "params",
                default_value=str(config / "replay.params.yaml"),
                description="The nodes' parameter file",
            ),
            SetEnvironmentVariable("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST"),
            UnsetEnvironmentVariable("ROS_STATIC_PEERS"),
            UnsetEnvironmentVariable("ROS_DISCOVERY_SERVER"),
            node("estimator", {"envelope": text("envelope")}),
            node("terminal_set"),
            node("mpc", {"shadow": True}),
            player(condition=UnlessCondition(loop)),
            player("--loop", condition=IfCondition(loop)),
        ]
    )
