"""The errors that qhl raises on purpose, and the checks that most inputs share."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class QhlError(Exception):
    """A failure with a message meant for the user. The commands exit with status 1."""


class InputError(QhlError, ValueError):
    """Bad input; the message names the cause and the place. The commands exit with status 2."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def explained(failure: str, kind: type[QhlError] = QhlError) -> Iterator[None]:
    """Turn whatever other people's code raises inside into `kind`, as the cause of `failure`."""
    try:
        yield
    except QhlError:
        raise
    except BaseException as error:
        # A panic in Qiskit's Rust is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = " ".join(str(getattr(error, "message", error)).split())
        raise kind(f"{failure}: {type(error).__name__}: {cause[:500]}".rstrip(": ")) from error


def shown(value: object) -> str:
    """A value as a message quotes it: escaped, and short enough to read."""
    text = repr(value)
    if text == object.__repr__(value):  # an address tells the user nothing
        said = str(value)
        text = said if said != text and said.isprintable() else f"<{type(value).__name__}>"
    return text if len(text) <= 70 else text[:67] + "..."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("es" if noun.endswith("ch") else "s") * (number != 1)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    options = list(known)
    spelled = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(word[:100].lower(), spelled, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean {spelled[nearest[0]]!r}?"
    return f"use one of {', '.join(options)}"


def check_choice(value: object, options: Iterable[str], place: str) -> str:
    known = list(options)
    if isinstance(value, str) and value.strip().lower() in known:
        return value.strip().lower()
    raise InputError(f"{place}: {shown(value)} is not known; {suggestion(str(value), known)}")


def check_flag(value: object, place: str) -> bool:
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise InputError(f"{place}: must be true or false, not {shown(value)}")
    return bool(value)


def check_list(value: Any, entries: str) -> list[Any]:
    """Order matters in every list that qhl takes, so a set will not do."""
    if isinstance(value, str | set | frozenset | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"must be a list of {entries}, not {shown(value)}")
    return list(value)


def check_number(value: object, place: str, *, minimum: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{place}: must be a real number, not {shown(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{place}: must be finite, not {number}")
    if number < minimum:
        rule = "must not be negative" if minimum == 0 else f"must be at least {minimum:g}"
        raise InputError(f"{place}: {rule}, but is {number:g}")
    return number


def check_positive(value: object, place: str) -> float:
    number = check_number(value, place)
    if number <= 0:
        raise InputError(f"{place}: must be greater than 0, but is {number:g}")
    return number


def check_integer(value: object, place: str, *, minimum: int = 1, maximum: int = 2**63 - 1) -> int:
    number = check_number(value, place)
    if not number.is_integer():
        raise InputError(f"{place}: must be a whole number, not {shown(value)}")
    whole = int(value) if isinstance(value, numbers.Integral) else int(number)
    if whole < minimum:
        raise InputError(f"{place}: must be at least {minimum}, but is {shown(whole)}")
    if whole > maximum:
        raise InputError(f"{place}: must be at most {maximum:,}, but is {shown(whole)}")
    return whole
