"""What is wrong with an entry of a problem file, before the file and line are known."""

import difflib
import re
from collections.abc import Iterable, Sequence

Key = tuple[str | int, ...]


class Fault(ValueError):
    """The entry at `key` is wrong. `cause` continues a sentence that starts with the key."""

    def __init__(self, key: Key, cause: str) -> None:
        super().__init__(cause)
        self.key = key
        self.cause = cause


def fold(word: object) -> str:
    """Return what is left of a word without letter case and the choice of separator."""
    return re.sub(r"[\s_-]+", "_", str(word).strip().casefold())


def match(word: object, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` is, or else the only one that it is after folding."""
    alike = [choice for choice in choices if fold(choice) == fold(word)]
    if word in alike:
        return str(word)
    return alike[0] if len(alike) == 1 else None


def suggest(word: object, choices: Sequence[str]) -> str:
    """Return a sentence with the nearest choice to a misspelt word, or else with all of them."""
    folded = {fold(choice): choice for choice in choices}
    close = difflib.get_close_matches(fold(word)[:100], folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]}?"
    return f"Choose from {', '.join(choices)}."


def show(value: object) -> str:
    """Return a short description of a value from a file."""
    if value is None or value == "":
        return "empty"
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def count(number: int, noun: str) -> str:
    """Return '1 entry', '2 entries' and the like."""
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number} {noun if number == 1 else plural}"
