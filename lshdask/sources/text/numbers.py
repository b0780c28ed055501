"""Decimal numbers in text: a compiled parser for regular lines, and Python for the rest."""

import re
from collections.abc import Iterable

import numpy as np

from lshdask.core.errors import InputError, quoted
from lshdask.cpu.kernels import kernel

NUMBER = re.compile(
    r"[-+−]?(?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)"
    r"|\([0-9]*\.[0-9]+\)",  # a negative, as accountants write it
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"^\(([0-9]*[.,]?[0-9]+)\)$")
INTEGER = re.compile(r"[-+]?[0-9]+")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")  # or a decimal comma
POINTED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")  # or a decimal point
BLANK, IRREGULAR = -1, -2  # in place of a line's count of numbers

_POWERS = 10.0 ** np.arange(300)
_SPACE, _TAB, _RETURN, _FEED, _MINUS, _PLUS, _ZERO, _E = b" \t\r\n-+0e"


def is_fraction(text: str) -> bool:
    """Whether it is a number with a decimal mark or an exponent."""
    return bool(NUMBER.fullmatch(text)) and not INTEGER.fullmatch(text)


def decimal_point(tokens: Iterable[str]) -> str:
    """The mark that most of a sample's numbers use."""
    numbers = [token for token in tokens if NUMBER.fullmatch(token)]
    commas = [number for number in numbers if "," in number]
    if len(commas) <= sum("." in number for number in numbers):
        return "."
    if all(map(THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"the comma in {quoted(commas[0])} could be a decimal mark or a thousands separator; "
            f"save the numbers with a decimal point and no separators"
        )
    return ","


def parse_slowly(tokens: list[str], point: str, out: np.ndarray) -> str | None:
    """Fill `out` from the tokens, or return what is wrong with them."""
    for token in tokens:
        if not token:
            return "has an empty cell"
        if not NUMBER.fullmatch(token) and not _BRACKETED.match(token):
            return f"holds {quoted(token)}, which is not a number"
        if ("," if point == "." else ".") in token:
            return f"holds {quoted(token)}, but the file's decimal mark is {point!r}"
    if len(tokens) != len(out):
        return f"has {len(tokens)} values where the others have {len(out)}"
    out[:] = [float(with_point(token)) for token in tokens]
    return None


def with_point(number: str) -> str:
    """A NUMBER as Python spells it."""
    return _BRACKETED.sub(r"-\1", number).replace(",", ".").replace("−", "-")


@kernel
def parse_lines(
    data: np.ndarray, start: int, keyed: bool, point: int, out: np.ndarray, spans: np.ndarray
) -> int:
    """Parse lines from data[start] until `out` is full, and return how many.

    `data` ends with a line feed. spans[line] gets its start, its key's end, its end and its count
    of numbers. A key is the first token, and those that follow it up to the first number.
    """
    # Unsigned positions spare Numba the test for negative indexes.
    at, one, line = np.uint64(start), np.uint64(1), 0
    while at < len(data) and line < len(out):
        first, key_end, count = at, at, 0
        in_key = keyed
        while True:
            while data[at] == _SPACE or data[at] == _TAB or data[at] == _RETURN:
                at += one
            if data[at] == _FEED:
                break
            negative = data[at] == _MINUS
            at += np.uint64(negative | (data[at] == _PLUS))
            value, digits, exponent = 0, 0, 0
            while np.uint8(data[at] - _ZERO) < 10:
                value, digits, at = value * 10 + (data[at] - _ZERO), digits + 1, at + one
            valid = digits <= 18
            if data[at] == point:
                at += one
                while np.uint8(data[at] - _ZERO) < 10:
                    if value < 10**17:
                        value, exponent = value * 10 + (data[at] - _ZERO), exponent - 1
                    digits, at = digits + 1, at + one
            if data[at] | 32 == _E:
                sign = -1 if data[at + one] == _MINUS else 1
                at += one + np.uint64((data[at + one] == _MINUS) | (data[at + one] == _PLUS))
                valid &= bool(np.uint8(data[at] - _ZERO) < 10)
                power = 0
                while np.uint8(data[at] - _ZERO) < 10:
                    power, at = min(power * 10 + (data[at] - _ZERO), 999), at + one
                exponent += sign * power
            while not (
                data[at] == _SPACE or data[at] == _FEED or data[at] == _TAB or data[at] == _RETURN
            ):
                valid, at = False, at + one
            if valid and digits and abs(exponent) < len(_POWERS) and not in_key:
                if 0 <= count < out.shape[1]:
                    size = value / _POWERS[-exponent] if exponent < 0 else value * _POWERS[exponent]
                    out[line, count] = size * (1 - 2 * negative)
                count += count >= 0
            elif keyed and count == 0:
                key_end, in_key = at, False
            else:
                count = IRREGULAR
        spans[line, 0], spans[line, 1], spans[line, 2] = first, key_end, at
        spans[line, 3] = BLANK if count == 0 and key_end == first else count
        at, line = at + one, line + 1
    return line
