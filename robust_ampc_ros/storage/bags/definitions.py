"""The definitions of the messages in a recording, and their encoding as CDR."""

import importlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.resources import resource_folder

IDL_NAMES = {"double": "float64", "float": "float32", "boolean": "bool", "octet": "byte"}


class Definitions:
    """This package's messages, the standard ones, and others that Python can import."""

    def __init__(self) -> None:
        self._store = get_typestore(Stores.ROS2_JAZZY)
        own = {}
        for path in sorted(resource_folder("msg").glob("*.msg")):
            text = path.read_text("utf-8")
            own.update(get_types_from_msg(text, f"robust_ampc_ros/msg/{path.stem}"))
        self._store.register(own)

    def describe(self, type_name: str) -> tuple[str, str]:
        """Return the definition with all that it depends on, and the type's hash."""
        self._import(type_name)
        definition = self._store.generate_msgdef(type_name, ros_version=2)[0]
        return definition, self._store.hash_rihs01(type_name)

    def encode(self, type_name: str, fields: Mapping[str, object], stamp_ns: int) -> bytes:
        """Return a message as CDR. Fields not given are empty, but for the header's stamp."""
        return bytes(self._store.serialize_cdr(self._build(type_name, fields, stamp_ns), type_name))

    def _build(self, type_name: str, fields: Mapping[str, Any], stamp_ns: int) -> object:
        if type_name == "builtin_interfaces/msg/Time" and not fields:
            fields = {"sec": stamp_ns // 10**9, "nanosec": stamp_ns % 10**9}
        values: dict[str, Any] = {
            name: self._value(kind, detail, fields.get(name), stamp_ns)
            for name, (kind, detail) in self._store.fielddefs[type_name][1]
        }
        if unknown := fields.keys() - values.keys():
            raise KeyError(f"{type_name} has no field {', '.join(sorted(unknown))}")
        return self._store.types[type_name](**values)

    def _value(self, kind: Nodetype, detail: Any, given: Any, stamp_ns: int) -> object:
        if kind == Nodetype.NAME:
            return self._build(detail, given or {}, stamp_ns)
        if kind == Nodetype.BASE:
            return given if given is not None else "" if detail[0] == "string" else 0
        (entry_kind, entry), length = detail
        numeric = entry_kind == Nodetype.BASE and entry[0] != "string"
        if given is None:
            given = [0 if numeric else None] * (length if kind == Nodetype.ARRAY else 0)
        if numeric:
            dtype = "uint8" if entry[0] in ("byte", "char") else entry[0]
            return np.ascontiguousarray(given, dtype=dtype).ravel()
        return [self._value(entry_kind, entry, each, stamp_ns) for each in given]

    def _import(self, type_name: str) -> None:
        """Learn a rig's own type from the class that ROS generated for it."""
        if type_name in self._store.fielddefs:
            return
        try:
            package, _, name = type_name.split("/")
            generated = getattr(importlib.import_module(f"{package}.msg"), name)
            fields = generated.get_fields_and_field_types()
        except (ImportError, AttributeError, ValueError):
            raise BadInput(
                f"The message type {type_name} is not installed. Source the workspace that has it."
            ) from None
        lines = []
        for field, idl in fields.items():
            base, size = msg_type(idl)
            if "/" in base:
                self._import(base.replace("/", "/msg/"))
            lines.append(f"{base}{size} {field}\n")
        self._store.register(get_types_from_msg("".join(lines), type_name))


def msg_type(idl: str) -> tuple[str, str]:
    """Translate `sequence<double, 3>` to `float64` and `[<=3]`."""
    if sequence := re.fullmatch(r"sequence<(.+?)(?:, (\d+))?>", idl):
        idl = sequence[1] + (f"[<={sequence[2]}]" if sequence[2] else "[]")
    base, bracket, size = re.sub(r"string<(\d+)>", r"string<=\1", idl).partition("[")
    return IDL_NAMES.get(base, base), bracket + size
