"""The encoding that IAB's consent strings share: six bits a character, high bit first."""

from binascii import a2b_base64

_LARGEST_STEP = 2**16
_FROM_URL = bytes.maketrans(b"-_", b"+/")


class UnreadableSignal(Exception):
    """A consent string is malformed. The message quotes nothing of it."""


class BitReader:
    """Reads one segment's fields in order. To read past its end is an error, never a run of zeros."""

    __slots__ = ("_bits", "_padding", "at", "length")

    def __init__(self, segment: str) -> None:
        try:
            if "=" in segment.rstrip("="):
                raise ValueError
            text = segment.rstrip("=").encode("ascii").translate(_FROM_URL)
            self._padding = 6 * (filler := -len(text) % 4)
            self._bits = int.from_bytes(a2b_base64(text + b"A" * filler, strict_mode=True))
        except ValueError:
            raise UnreadableSignal("is not base64") from None
        self.at, self.length = 0, 6 * len(text)

    def number(self, width: int) -> int:
        self.at = end = self.at + width
        if end > self.length:
            raise UnreadableSignal("is cut short")
        return self._bits >> (self.length - end + self._padding) & ((1 << width) - 1)

    def fibonacci(self) -> int:
        """A number whose bits weigh 1, 2, 3, 5, 8 and so on, ended by a second 1 in a row."""
        total, before, weight, following = 0, 0, 1, 2
        while not ((bit := self.number(1)) and before):
            if weight > _LARGEST_STEP:
                raise UnreadableSignal("has a section id that is too large")
            total, before, weight, following = total + bit * weight, bit, following, weight + following
        return total
