"""TOML as people type it. A line that the parser rejects is mended only if it has one meaning."""

import logging
import re
import tomllib
from typing import Any

from qhl.errors import InputError, shown

MAX_NESTING = 20
_MAX_REPAIRS = 2000
_MAX_TITLES = 3
_log = logging.getLogger("qhl")

_END = r"(?=\s*(?:#.*)?$)"
_REPAIRS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"[“”„]", '"'),
        (r"[‘’]", "'"),
        # A decimal comma, unless it could as well separate thousands.
        (r"(=\s*[+-]?)(?![1-9]\d{0,2},\d{3}(?!\d))(\d+),(\d+(?:[eE][+-]?\d+)?)" + _END, r"\1\2.\3"),
        (r"([=\[,]\s*[+-]?)\.(?=\d)", r"\g<1>0."),
        (r"(?<=\d)\.(?=\s*(?:[,\]#]|$))", ".0"),
        (r"(?i)(=\s*)true" + _END, r"\1true"),
        (r"(?i)(=\s*)false" + _END, r"\1false"),
        (r"(?i)^\s*([XYZ]\d+(?: +[XYZ]\d+)+)(?=\s*=)", r'"\1"'),
        (r"(=\s*)(?!true|false|nan|inf)([A-Za-z]\w*)" + _END, r'\1"\2"'),
    )
]


def parse_toml(text: str) -> dict[str, Any]:
    # The parser takes quadratic time over a long dotted key, and recurses over brackets.
    deep = rf"^[ \t\[]*(?:[^.\n=#]{{1,99}}\.){{{MAX_NESTING}}}|(?:\[\s*){{{MAX_NESTING}}}"
    if re.search(deep, text, re.MULTILINE):
        raise InputError(f"nests deeper than {MAX_NESTING} levels")
    lines, titles = text.split("\n"), list[str]()
    for _ in range(max(1, min(_MAX_REPAIRS, 2**22 // (len(text) + 1)))):
        try:
            document = tomllib.loads("\n".join(lines))
            for title in titles if document else ():
                _log.warning("Took %s at the top of the experiment file for a title.", shown(title))
            return document
        except RecursionError:
            raise InputError(f"nests deeper than {MAX_NESTING} levels") from None
        except ValueError as error:
            cause = re.sub(r" \(at .*\)$", "", str(error))
            place = re.search(r"at line (\d+)", str(error))
            number = int(place[1]) - 1 if place else len(text.rstrip().split("\n")) - 1
        repaired = _repaired(lines[number])
        at_top = len(titles) < _MAX_TITLES and not any(map(_has_content, lines[:number]))
        if at_top and not re.search(r"[=\[\]]|(?i:qubits\W*\d)", lines[number]):
            titles.append(lines[number].strip())
            repaired = ""
        if repaired == lines[number]:
            break
        lines[number] = repaired
    line = text.split("\n")[number].strip()
    hint = ""
    if re.search(r"=\s*[+-]?\d+,\d", line):
        hint = "; write decimals with a point, and thousands without a separator"
    elif re.search(r"=\s*[^\"'\[]*[*(t]", line):
        hint = "; an expression needs quotes"
    raise InputError(f"line {number + 1}: {shown(line)} is not valid TOML ({cause}){hint}")


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _repaired(line: str) -> str:
    for pattern, replacement in _REPAIRS:
        line = pattern.sub(replacement, line)
    return line
