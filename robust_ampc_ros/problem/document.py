"""YAML to plain lists, mappings and text, with the line of every entry; and back.

Scalars stay text, so that the schema decides what they mean: a state may be called `on` or `1`.
No tag is ever constructed.
"""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.problem import sizes
from robust_ampc_ros.problem.faults import Fault, Key, fold

# What word processors and web pages put in place of spaces, minus signs and quotes.
_TYPOGRAPHY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'}
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map")}


@dataclass(frozen=True)
class Document:
    """The content of the file called `place`, and the line on which each entry starts."""

    place: str
    data: Any
    lines: Mapping[Key, int] = field(default_factory=dict)

    def error(self, fault: Fault) -> BadInput:
        """Return the fault as an error that names the file, the line and the key."""
        key = ".".join(str(part)[:60] for part in fault.key) or "the file"
        line = f":{self._line(fault.key)}" if self.lines else ""
        return BadInput(f"{self.place}{line}: {key} {fault.cause}")

    def _line(self, key: Key) -> int:
        found: Key = ()
        for part in key:  # an index may be absent, where one item stands for a list of one
            alike = [k for k in self.lines if k and k[:-1] == found and fold(k[-1]) == fold(part)]
            if alike:
                found = (*found, part) if (*found, part) in alike else alike[0]
            elif not isinstance(part, int):
                break
        return self.lines.get(found, 1)


def read_document(text: str, place: str) -> Document:
    """Parse one YAML document, or raise `BadInput`."""
    if len(text) > sizes.FILE_BYTES:
        raise too_large(place)
    text = text.translate(_TYPOGRAPHY).replace("\r\n", "\n").replace("\r", "\n")
    # The parser takes no tab, not even where it cannot be indentation.
    text = re.sub(r"(?<=\S)[ \t]+", lambda gap: " " * len(gap[0]), text)
    text = re.sub(r"(?m)^(?:[ \t]+(?=#|$)|```\w* *$)", "", text)  # and fences copied from a page
    builder = _Builder(place, YAML(typ="safe", pure=True).parse(text))
    try:
        return Document(place, builder.document(), builder.lines)
    except MarkedYAMLError as error:
        raise _syntax_error(error, text, place) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise BadInput(f"{place}:{line}: this line has a control character. Delete it.") from None
    except BadInput:
        raise
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        raise BadInput(f"{place}: this is not valid YAML: {error}.") from None


def write_document(data: Mapping[str, Any]) -> str:
    """Return plain data as YAML, with each list of numbers on one line."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = None, 100_000
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(dict(data), stream)
    return stream.getvalue()


def too_large(place: str) -> BadInput:
    """Return the error for a file past the limit on size."""
    return BadInput(f"{place} is over {sizes.FILE_BYTES:,} bytes, the limit for a problem file.")


def _syntax_error(error: MarkedYAMLError, text: str, place: str) -> BadInput:
    index = error.problem_mark.line if error.problem_mark else 0
    if re.match(r" *\t", [*text.split("\n"), ""][index]):
        return BadInput(f"{place}:{index + 1}: this line is indented with a tab. Use spaces.")
    context = ""
    if error.context and error.context_mark and error.context_mark.line != index:
        context = f", {error.context} that starts on line {error.context_mark.line + 1}"
    return BadInput(
        f"{place}:{index + 1}: this is not valid YAML: {error.problem}{context}. Check the "
        "brackets and the indentation, and that each colon has a space after it."
    )


class _Builder:
    """Builds the data from the parser's events, and stops at the first limit that is passed."""

    def __init__(self, place: str, stream: Iterator[Any]) -> None:
        self.lines: dict[Key, int] = {(): 1}
        self._place, self._stream = place, stream
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._entries = self._aliases = 0

    def document(self) -> Any:
        data = None
        for event in self._stream:
            if isinstance(event, events.DocumentStartEvent):
                content = self._value(next(self._stream), ())
                if data is not None and content is not None:
                    raise self._error(event, "a second YAML document starts here. Keep only one.")
                data = content if data is None else data
        return data

    def _value(self, event: Any, key: Key) -> Any:
        self.lines.setdefault(key, event.start_mark.line + 1)
        if len(key) > sizes.NESTING:
            raise self._error(event, f"nesting is deeper than the limit of {sizes.NESTING} levels.")
        if isinstance(event, events.AliasEvent):
            return self._alias(event)
        if event.tag is not None and str(event.tag) not in _PLAIN_TAGS:
            raise self._error(event, f"the tag {event.tag} is not allowed. Write plain values.")
        before = self._entries
        self._count(event, 1)
        value: Any
        if isinstance(event, events.SequenceStartEvent):
            value = self._sequence(key)
        elif isinstance(event, events.MappingStartEvent):
            value = self._mapping(key)
        elif not event.style and event.value in ("", "~", "null", "Null", "NULL"):
            value = None
        else:
            value = event.value
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._entries - before
        return value

    def _sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        end = -2
        while not isinstance(event := next(self._stream), events.SequenceEndEvent):
            items.append(item := self._value(event, (*key, len(items))))
            if event.start_mark.index == end + 1 and re.match(r"0\d", str(item)[:2]):
                cause = f"has {items[-2]},{item}. Write decimals with a point, not a comma."
                raise self._error(event, f"{'.'.join(map(str, key))} {cause}")
            end = event.end_mark.index
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := next(self._stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self._error(event, "a key must be a plain word.")
            inner = (*key, event.value)
            if event.value in entries:
                twice = f"is given twice, first on line {self.lines[inner]}. Keep one."
                raise self._error(event, f"{'.'.join(map(str, inner))} {twice}")
            self._count(event, 1)
            self.lines[inner] = event.start_mark.line + 1
            entries[event.value] = self._value(next(self._stream), inner)
        merged = entries.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self._error(event, "<< must be followed by a mapping, or an alias of one.")
            entries = defaults | entries
        return entries

    def _alias(self, event: Any) -> Any:
        self._aliases += 1
        if self._aliases > sizes.ALIASES:
            raise self._error(event, f"there are more aliases than the limit of {sizes.ALIASES}.")
        if event.anchor not in self._anchors:
            raise self._error(event, f"the alias *{event.anchor} names no finished anchor above.")
        value, entries = self._anchors[event.anchor]
        self._count(event, entries)
        return value

    def _count(self, event: Any, entries: int) -> None:
        self._entries += entries
        if self._entries > sizes.ENTRIES:
            limit = f"the limit of {sizes.ENTRIES:,}"
            raise self._error(
                event, f"with aliases written out, there are more entries than {limit}."
            )

    def _error(self, event: Any, cause: str) -> BadInput:
        return BadInput(f"{self._place}:{event.start_mark.line + 1}: {cause}")
