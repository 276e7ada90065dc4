"""Text as editors and spreadsheets save it: byte-order marks, UTF-16 and Windows code pages."""

import codecs
import io
from os import PathLike
from pathlib import Path
from typing import TextIO

from robust_ampc_ros.errors import BadInput

_SNIFFED_BYTES = 512
_MARKS = (  # UTF-32 first, as its mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, place: str) -> str:
    """Return the text of a file, with plain newlines. `place` names the file in errors."""
    encoding, errors = _encoding(data[:_SNIFFED_BYTES], place)
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors).read()


def open_text(path: str | PathLike[str]) -> TextIO:
    """Open a file as a stream of text with plain newlines. Reading never fails to decode."""
    try:
        stream = Path(path).open("rb")  # noqa: SIM115 - the caller closes it
    except OSError as error:
        raise BadInput(f"{path} cannot be read: {error.strerror}.") from None
    try:
        return io.TextIOWrapper(stream, *_encoding(stream.peek()[:_SNIFFED_BYTES], str(path)))
    except BaseException:
        stream.close()
        raise


def is_code_page(data: bytes) -> bool:
    """Return whether `decode_text` has to assume Windows-1252 for some of these bytes."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return b"\0" not in data
    return False


def _encoding(head: bytes, place: str) -> tuple[str, str]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, "replace"
    if b"\0" not in head:
        return "utf-8-sig", "robust_ampc_ros.cp1252"
    # Without a mark, UTF-16 shows as a zero in every other byte of its ASCII characters.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 10 * min(even, odd)):
        return ("utf-16-be" if even > odd else "utf-16-le"), "replace"
    raise BadInput(f"{place} is not a text file. Save it as plain text, in UTF-8.")


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("robust_ampc_ros.cp1252", _as_code_page)
