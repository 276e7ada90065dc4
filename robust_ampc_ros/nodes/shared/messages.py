"""From values to ROS messages and back, and the qualities of service."""

import array
import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.expand_topic_name import expand_topic_name
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.validate_full_topic_name import validate_full_topic_name
from rclpy.validate_topic_name import validate_topic_name

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.msg import BlockEnvelope
from robust_ampc_ros.storage.bags.definitions import msg_type
from robust_ampc_ros.storage.bags.refilling import Field, Moulds

# Two seconds at 500 Hz, with a state and an input for each tick.
QUEUE = 2000


def stream(depth: int = QUEUE, reliable: bool = True) -> QoSProfile:
    kind = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(depth=depth, reliability=kind)


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def check_topic(node: Any, kind: Any, topic: str) -> None:
    """Raise `BadInput` unless `node` can publish or take this type under this name."""
    try:
        validate_topic_name(topic)
        validate_full_topic_name(expand_topic_name(topic, node.get_name(), node.get_namespace()))
    except InvalidTopicNameException as error:
        raise BadInput(f"{error}\nCorrect the name under `topics`.") from None
    name = node.resolve_topic_name(topic)
    for other in (*node.publishers, *node.subscriptions):
        if other.topic_name == name and other.msg_type is not kind:
            raise BadInput(
                f"The node {node.get_name()} has {name} already, with another type "
                f"({other.msg_type.__name__}). Remap one of the two, or rename it under `topics`."
            )


def await_receipts(publisher: Any, seconds: float = 0.25) -> None:
    """Wait until all subscribers have what was published. A dead one costs all of `seconds`.

    A latched topic holds only its latest message, and the recorder needs every one.
    """
    publisher.wait_for_all_acked(Duration(nanoseconds=round(seconds * 1e9)))


def to_message(kind: Any, fields: Mapping[str, Any], stamp_ns: int | None = None) -> Any:
    return fill(kind(), fields, stamp_ns)


def fill(message: Any, fields: Mapping[str, Any], stamp_ns: int | None = None) -> Any:
    """Set fields of `message` and return it. Arrays go as bytes, which rclpy takes unchecked."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            code = getattr(message, name).typecode
            setattr(message, name, array.array(code, value.astype(code, copy=False).tobytes()))
        elif name == "blocks":
            message.blocks = [to_message(BlockEnvelope, block) for block in value]
        else:
            setattr(message, name, value.item() if isinstance(value, np.generic) else value)
    if stamp_ns is not None:
        set_time(message.header.stamp, stamp_ns)
    return message


def set_time(time: Any, nanoseconds: int) -> None:
    time.sec, time.nanosec = divmod(nanoseconds, 10**9)


def to_nanoseconds(time: Any) -> int:
    return time.sec * 10**9 + time.nanosec


def moulds_for(kind: Any) -> Moulds:
    """Return a decoder that refills earlier messages. rclpy is slow to make a new one."""
    return Moulds(lambda data: deserialize_message(data, kind), _fields_of)


def _fields_of(message: Any) -> Iterator[Field]:
    for name, idl in message.get_fields_and_field_types().items():
        base, size = msg_type(idl)
        base = "" if "/" in base else base.partition("<")[0]
        yield Field(f"_{name}", base, bool(size), idl.startswith("sequence"))  # past the setter


def message_type(name: str) -> Any:
    """Return the installed message class `package/msg/Name`."""
    package, kind = name.split("/")[0], name.rsplit("/", maxsplit=1)[-1]
    try:
        found = getattr(importlib.import_module(f"{package}.msg"), kind)
        found.get_fields_and_field_types()
    except (ImportError, AttributeError, ValueError, TypeError):
        raise BadInput(
            f"The message type {name}, named under `topics`, is not installed. "
            f"Check its spelling, or install the package {package}."
        ) from None
    return found
