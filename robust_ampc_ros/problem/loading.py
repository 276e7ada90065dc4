"""Load a problem from a file, a shipped example, text or plain data.

Every function raises `BadInput` with the file, the line, the key and the cause.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.problem import sizes
from robust_ampc_ros.problem.building import Draft, build_draft, build_problem
from robust_ampc_ros.problem.checks import check_draft, check_problem
from robust_ampc_ros.problem.describing import describe
from robust_ampc_ros.problem.document import Document, read_document, too_large, write_document
from robust_ampc_ros.problem.faults import Fault, Key, match, suggest
from robust_ampc_ros.problem.model import Problem
from robust_ampc_ros.problem.normalising import normalise
from robust_ampc_ros.problem.schema import validate
from robust_ampc_ros.problem.text import decode_text, is_code_page
from robust_ampc_ros.resources import resource_folder

__all__ = [
    "Draft",
    "describe",
    "example_names",
    "load_draft",
    "load_problem",
    "parse_problem",
    "problem_from_dict",
]


def load_problem(path_or_name: str | os.PathLike[str]) -> Problem:
    """Return the problem in a file, or else the shipped example of that name."""
    text, document, name = _read(path_or_name)
    return _problem(document, name, text)


def load_draft(path: str | os.PathLike[str]) -> Draft:
    """Return a file that may still lack what `fit` fills in."""
    _, document, name = _read(path)
    return _draft(document, name)


def parse_problem(text: str, name: str = "problem") -> Problem:
    """Return the problem in the text of a problem file."""
    return _problem(read_document(text, name), name, text)


def problem_from_dict(data: Mapping[str, Any], name: str = "problem") -> Problem:
    """Return the problem in a mapping with the keys of a file. Values may be numpy arrays."""
    with _located(Document(name, None)):
        document = Document(name, _plain(data, ()))
    return _problem(document, name, None)


def example_names() -> list[str]:
    """Return the names of the shipped examples."""
    return sorted(p.stem for p in resource_folder("config").glob("*.yaml") if "." not in p.stem)


def _draft(document: Document, name: str) -> Draft:
    with _located(document):
        draft = build_draft(normalise(validate(document.data)), name)
        check_draft(draft)
    return draft


def _problem(document: Document, name: str, text: str | None) -> Problem:
    draft = _draft(document, name)
    with _located(document):
        problem = build_problem(draft, text or write_document(draft.data))
        check_problem(problem, draft)
    return problem


@contextmanager
def _located(document: Document) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise document.error(fault) from None


def _read(path_or_name: str | os.PathLike[str]) -> tuple[str, Document, str]:
    try:
        path = _find(os.fspath(path_or_name))
        with path.open("rb") as stream:
            data = stream.read(sizes.FILE_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path_or_name} cannot be read: {error.strerror}.") from None
    if len(data) > sizes.FILE_BYTES:
        raise too_large(str(path))
    text = decode_text(data, str(path))
    if is_code_page(data):
        _check_western(text, str(path))
    return text, read_document(text, str(path)), path.stem


def _find(given: str) -> Path:
    # A folder does not hide an example: a run's folder is often named after its problem.
    path = Path(given).expanduser() if given.startswith("~/") else Path(given)
    if path.exists() and not path.is_dir():
        return path
    examples = example_names()
    if name := match(given, examples):
        return resource_folder("config") / f"{name}.yaml"
    if given and path.is_dir():
        raise BadInput(f"{given} is a folder. Give a problem file, or the name of an example.")
    guess = suggest(Path(given).stem, examples)
    raise BadInput(
        f"{given or repr(given)}: there is no such file, and no example of that name. "
        + (f"{guess} " if guess.startswith("Did") else "")
        + f"The examples are {', '.join(examples)}."
    )


def _check_western(text: str, place: str) -> None:
    """Refuse words that Windows-1252 is unlikely to have decoded rightly, outside comments."""
    for number, line in enumerate(text.split("\n"), start=1):
        if re.search(r"[^\x00-\x7f]{3}|\ufffd", re.split(r"(?:^|\s)#", line)[0]):
            raise BadInput(
                f"{place}:{number}: this line is not in UTF-8, and its code page cannot be told. "
                "Save the file as UTF-8."
            )


def _plain(value: Any, key: Key) -> Any:
    if len(key) > sizes.NESTING:
        raise Fault(key[:1], f"is nested deeper than the limit of {sizes.NESTING} levels.")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item, (*key, name)) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, (*key, i)) for i, item in enumerate(value)]
    return value
