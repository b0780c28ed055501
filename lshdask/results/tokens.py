"""A tokenizer's tokens as a person would read them: " cake" for `Ġcake` or `▁cake`."""

import re

import numpy as np

BYTES, PIECES = "bytes", "pieces"  # the spellings of byte-level BPE and of SentencePiece

_JUDGED_KEYS = 2000
_LEAST_MARKED = 0.1  # of a vocabulary's tokens start a word, and so carry the mark of a space
_MARKS = {BYTES: "Ġ", PIECES: "▁"}
_ONE_BYTE = re.compile(r"<0x([0-9A-F]{2})>")  # as SentencePiece spells a byte that has no piece
_STRAY_BYTE = re.compile("[\udc80-\udcff]")

# Byte-level BPE spells a byte as its Latin-1 character if that is visible. The other bytes take, in
# their order, the characters from U+0100 on.
_VISIBLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_INVISIBLE = sorted(set(range(0x100)) - set(_VISIBLE))
_BYTE_OF = {chr(byte): byte for byte in _VISIBLE}
_BYTE_OF |= {chr(0x100 + place): byte for place, byte in enumerate(_INVISIBLE)}


def spelling_of(keys: np.ndarray) -> str | None:
    """BYTES or PIECES if these keys are such tokens, and otherwise None."""
    judged = keys[:: max(len(keys) // _JUDGED_KEYS, 1)]
    for spelling, mark in _MARKS.items():
        if sum(key.startswith(mark) for key in judged) >= _LEAST_MARKED * len(judged):
            return spelling
    return None


def readable(key: str, spelling: str | None) -> str:
    """The text that a token stands for. A byte that is only a part of a character is named.

    >>> [readable(token, BYTES) for token in ("Ġcake", "Ã©tÃ©", "ÿ")]
    [' cake', 'été', '<0xFF>']
    """
    if spelling == BYTES and all(character in _BYTE_OF for character in key):
        return _decoded(bytes(map(_BYTE_OF.__getitem__, key)))
    if spelling == PIECES:
        byte = _ONE_BYTE.fullmatch(key)
        return _decoded(bytes.fromhex(byte[1])) if byte else key.replace(_MARKS[PIECES], " ")
    return key


def _decoded(data: bytes) -> str:
    text = data.decode(errors="surrogateescape")
    return _STRAY_BYTE.sub(lambda stray: f"<0x{ord(stray[0]) & 0xFF:02X}>", text)
