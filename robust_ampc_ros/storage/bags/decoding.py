"""Decodes serialized messages without ROS."""

import functools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import zstandard
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.storage.bags.definitions import Definitions
from robust_ampc_ros.storage.bags.formats.base import LARGEST_RECORD, Channel
from robust_ampc_ros.storage.bags.refilling import Field, Moulds

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Decoder:
    """Decodes the messages of one channel. Raises `BadInput` if their type is unknown.

    The definition that was recorded comes first. Old bags have none, and some have a wrong one.
    """

    def __init__(self, channel: Channel) -> None:
        if channel.encoding not in ("cdr", "ros1"):
            cause = f"is serialized as {channel.encoding!r}, and not by ROS"
            raise BadInput(f"{channel.topic} {cause}.")
        if (store := _recorded(channel) or _installed(channel)) is None:
            raise BadInput(
                f"{channel.topic} has the type {channel.type}, which the bag does not define and "
                "which is not installed. Source the workspace that has it, or record in MCAP."
            )
        self._channel, self._store = channel, store
        self._moulds = Moulds(self.decode, self._fields_of)

    def decode(self, data: bytes) -> Any | None:
        """Return the message, or None if it is damaged."""
        channel = self._channel
        for find in (_recorded, _installed):
            if (store := find(channel)) is not None:
                with suppress(Exception):  # Generated code fails in many ways on arbitrary bytes.
                    if channel.encoding == "ros1":
                        return store.deserialize_ros1(data, channel.type)
                    return store.deserialize_cdr(_unpack(data), channel.type)
        return None

    def glimpse(self, data: bytes) -> Any | None:
        """Do as `decode`, but faster. The next call may change the message that this returns."""
        if self._channel.encoding == "cdr":
            self._moulds.cast()
        return self._moulds.glimpse(data)

    def _fields_of(self, message: Any) -> Iterator[Field]:
        fields: Any = self._store.get_msgdef(message.__msgtype__).fields
        for name, (node, detail) in fields:
            is_list = node in (Nodetype.ARRAY, Nodetype.SEQUENCE)
            inner_node, inner = detail[0] if is_list else (node, detail)
            base = "" if inner_node == Nodetype.NAME else inner[0]
            yield Field(name, base, is_list, node == Nodetype.SEQUENCE)


def _unpack(data: bytes) -> bytes:
    """Undo rosbag2's compression of single messages. CDR itself never starts like zstd."""
    if not data.startswith(ZSTD_MAGIC) or zstandard.frame_content_size(data) > LARGEST_RECORD:
        return data
    return zstandard.decompress(data, max_output_size=LARGEST_RECORD)


@functools.lru_cache(maxsize=256)
def _recorded(channel: Channel) -> Typestore | None:
    return _compile(channel, channel.definition)


@functools.lru_cache(maxsize=256)
def _installed(channel: Channel) -> Typestore | None:
    if channel.encoding != "cdr" or not re.fullmatch(r"\w+/msg/\w+", channel.type):
        return None
    try:
        return _compile(channel, Definitions().describe(channel.type)[0])
    except BadInput:
        return None


def _compile(channel: Channel, definition: str) -> Typestore | None:
    if not definition.strip():
        return None
    store = get_typestore(Stores.EMPTY)
    try:
        sections = re.split(r"^=+\nIDL: .*\n", definition, flags=re.MULTILINE)
        if len(sections) > 1 or re.search(r"^\s*module \w+\s*\{", definition, re.MULTILINE):
            types = {}
            for section in filter(str.strip, sections):
                types.update(get_types_from_idl(section))
        else:
            types = get_types_from_msg(definition, channel.type)
        store.register(types)
        store.get_msgdef(channel.type)
    except Exception:  # noqa: BLE001 - the parser has no one error for a bad definition
        return None
    return store
