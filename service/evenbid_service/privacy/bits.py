"""The encoding that IAB's consent strings share: six bits a character, high bit first."""

import re
from binascii import a2b_base64

MAX_CHARS = 8192

_ALPHABET = re.compile(r"([A-Za-z0-9_+/-]+)={0,2}")
_FROM_URL = bytes.maketrans(b"-_", b"+/")


class UnreadableSignal(Exception):
    """A consent string is malformed. The message quotes nothing of it."""


class BitReader:
    """Reads one segment's fields in order. To read past its end is an error, never a run of zeros."""

    __slots__ = ("_bits", "at")

    def __init__(self, segment: str) -> None:
        if len(segment) > MAX_CHARS or not (found := _ALPHABET.fullmatch(segment)):
            raise UnreadableSignal("is not base64")
        text = found[1].encode().translate(_FROM_URL)
        # The leading 1 keeps the zeros that follow it.
        number = int.from_bytes(b"\1" + a2b_base64(text + b"A" * (-len(text) % 4)))
        self._bits = bin(number)[3 : 3 + 6 * len(text)]
        self.at = 0

    def flags(self, count: int) -> str:
        """The next bits, as a text of "0" and "1"."""
        start = self.at
        self.at = end = start + count
        if end > len(self._bits):
            raise UnreadableSignal("is cut short")
        return self._bits[start:end]

    def number(self, width: int) -> int:
        return int(self.flags(width), 2)

    def fibonacci(self) -> int:
        """A number whose bits weigh 1, 2, 3, 5, 8 and so on, ended by a second 1 in a row."""
        end = self._bits.find("11", self.at, self.at + 24)
        if end < 0:
            raise UnreadableSignal("is cut short")
        total, weight, following = 0, 1, 2
        for bit in self.flags(end + 2 - self.at)[:-1]:
            total += weight * (bit == "1")
            weight, following = following, weight + following
        return total
