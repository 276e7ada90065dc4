"""Decodes a message by writing its numbers into an earlier one, several times faster than anew.

In CDR, the lengths of strings and sequences decide where everything lies. So two messages of one
type that agree in those, and in their strings, have each number at the same place.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

_LITTLE_ENDIAN = b"\0\1"
_HEADER = 4  # Bytes. Alignment counts from their end.
_MOST_MOULDS, _LARGEST_MOULD = 16, 10_000  # The second is in bytes.
_CODES = {
    "bool": "?", "byte": "b", "char": "B", "int8": "b", "uint8": "B", "int16": "h", "uint16": "H",
    "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q", "float32": "f", "float64": "d",
}  # fmt: skip


class Field(NamedTuple):
    """The attribute `name` of a message. `base` is its type in a .msg file; empty for a message."""

    name: str
    base: str
    is_list: bool
    is_sequence: bool


Decode = Callable[[bytes], Any]
FieldsOf = Callable[[Any], Iterable[Field]]


class Moulds:
    """Decodes as `decode` does, but the next call may change the message that one returns."""

    def __init__(self, decode: Decode, fields_of: FieldsOf) -> None:
        self._decode, self._fields_of = decode, fields_of
        self._by_size: defaultdict[int, list[_Mould]] = defaultdict(list)
        self._tries, self._misfit = _MOST_MOULDS, b""

    def glimpse(self, data: bytes) -> Any:
        for mould in self._by_size.get(len(data), ()):
            if (message := mould.refill(data)) is not None:
                return message
        self._misfit = data
        return self._decode(data)

    def cast(self) -> None:
        """Make a mould for the latest message that had none. This takes about a millisecond."""
        data, self._misfit = self._misfit, b""
        if self._tries and 0 < len(data) <= _LARGEST_MOULD:
            self._tries -= 1
            with suppress(Exception):  # What has no mould is decoded anew.
                mould = _Mould(data, self._decode, self._fields_of)
                self._by_size[len(data)].append(mould)


class _Place(NamedTuple):
    """Where some bytes lie, and their format for `struct`. Only numbers have an `owner`."""

    start: int
    code: str
    owner: Any = None
    name: str = ""
    length: int | None = None  # of a list


class _Mould:
    """A message of the shape of `data`. Raises unless other numbers decode as it would refill."""

    def __init__(self, data: bytes, decode: Decode, fields_of: FieldsOf) -> None:
        self._message, self._buffer = decode(data), bytearray(data)
        places = list(_Walk(fields_of).over(self._message))
        shape = [_Place(0, f"{_HEADER}s"), *(each for each in places if each.owner is None)]
        numbers = [each for each in places if each.owner is not None]
        singles = [each for each in numbers if each.length is None]
        self._read_shape, self._read_singles = _reader(shape), _reader(singles)
        self._usual, self._singles = self._read_shape(data), [each[2:4] for each in singles]
        views = [np.frombuffer(self._buffer, f"<{p.code}", p.length or 1, p.start) for p in numbers]
        for place, view in zip(numbers, views, strict=True):
            view[:] = (np.arange(len(view)) + place.start) % (2 if place.code == "?" else 127)
            if place.length is not None:
                setattr(place.owner, place.name, view)
        trial = _Walk(fields_of).over(decode(bytes(self._buffer)))
        found = [np.ravel(getattr(*each[2:4])) for each in trial if each.owner is not None]
        agree = all(np.array_equal(*pair) for pair in zip(found, views, strict=True))
        if not (agree and data.startswith(_LITTLE_ENDIAN)):
            raise ValueError

    def refill(self, data: bytes) -> Any | None:
        """Return the message in `data` of the same length, or None if it has another shape."""
        if self._read_shape(data) != self._usual:
            return None
        self._buffer[:] = data  # The message's arrays are views of it.
        for (owner, name), number in zip(self._singles, self._read_singles(data), strict=True):
            setattr(owner, name, number)
        return self._message


class _Walk:
    def __init__(self, fields_of: FieldsOf) -> None:
        self._fields_of, self._end = fields_of, _HEADER

    def over(self, owner: Any) -> Iterator[_Place]:
        for name, base, is_list, is_sequence in self._fields_of(owner):
            entries = getattr(owner, name) if is_list else [getattr(owner, name)]
            if is_sequence:
                yield _Place(self._take(4), "I")
            if not base:
                for entry in entries:
                    yield from self.over(entry)
            elif base == "string":
                for size in (len(text.encode()) + 1 for text in entries):
                    yield from (_Place(self._take(4), "I"), _Place(self._take(1, size), f"{size}s"))
            elif len(entries):
                start = self._take(struct.calcsize(f"<{_CODES[base]}"), len(entries))
                yield _Place(start, _CODES[base], owner, name, len(entries) if is_list else None)

    def _take(self, size: int, count: int = 1) -> int:
        """Pass some numbers of `size` bytes, and return where they start."""
        start = self._end + (_HEADER - self._end) % size
        self._end = start + size * count
        return start


def _reader(places: list[_Place]) -> Callable[[bytes], tuple[Any, ...]]:
    text, end = "<", 0
    for start, code, *_ in places:
        text += f"{start - end}x{code}"
        end = start + struct.calcsize(f"<{code}")
    return struct.Struct(text).unpack_from
