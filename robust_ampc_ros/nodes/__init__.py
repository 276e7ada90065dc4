"""The ROS 2 nodes. Their callbacks translate and delegate; only this folder imports rclpy."""
