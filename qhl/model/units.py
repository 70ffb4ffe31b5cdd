"""Units of time, and the frequencies that go with them. A hertz is 1/s, with no 2π in it."""

import re
import unicodedata

from qhl.errors import InputError, shown

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# As an expression spells them. A bare s is left to the user, for a parameter.
UNIT_NAMES = ("ms", "us", "μs", "ns", "ps", *HERTZ)

_WORDS = {"": "s", "milli": "ms", "micro": "us", "nano": "ns", "pico": "ps"}


def known_unit(text: str) -> str | None:
    """The key of SECONDS or HERTZ that a text spells, if any."""
    word = unicodedata.normalize("NFKC", text).strip().strip("()[] ").lower().replace("μ", "u")
    word = re.sub(r"sec(ond)?s?$", "s", word).replace("mus", "us")
    word = _WORDS.get(word[:-1], word) if word.endswith("s") else word
    return next((name for name in (*SECONDS, *HERTZ) if name.lower() == word), None)


def check_time_unit(value: object, place: str) -> str:
    if (unit := known_unit(value) if isinstance(value, str) else None) not in SECONDS:
        raise InputError(f"{place}: {shown(value)} is no unit of time; use s, ms, us, ns or ps")
    return str(unit)


def size_in(name: str, unit: str) -> float:
    """A unit of time or of frequency, where time is counted in `unit`."""
    size = SECONDS[name] / SECONDS[unit] if name in SECONDS else HERTZ[name] * SECONDS[unit]
    return float(f"{size:.0e}")


def unit_values(unit: str | None) -> dict[str, float]:
    return {name: size_in(str(known_unit(name)), unit) for name in UNIT_NAMES} if unit else {}


def unit_text(unit: str) -> str:
    return unit.replace("us", "µs")


def frequency_unit(hertz: float) -> tuple[str, float]:
    """The largest unit that this is at least one of, and its size."""
    return max((pair for pair in HERTZ.items() if pair[1] <= max(hertz, 1.0)), key=lambda p: p[1])
