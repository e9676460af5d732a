"""Numbers and lists as people read them."""

import math
from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 10) -> str:
    """Names in quotes, cut short if they are many."""
    quoted = list(map(repr, names))
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most:,} more" if len(quoted) > most else "")


def number(value: float, digits: int = 4) -> str:
    """With separators, and decimals only up to `digits` significant figures."""
    if abs(value) < 1e-10:
        return "0"
    decimals = max(digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}")))), 0)
    return f"{value:,.{decimals}f}"


def share(value: float) -> str:
    return f"{number(100 * value, 2 if value < 0.1 else 3)}%"


def duration(seconds: float) -> str:
    """As the configuration writes it."""
    for unit, unit_s in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds > unit_s and not seconds % unit_s:
            return f"{seconds / unit_s:g}{unit}"
    return f"{seconds:g}s" if seconds >= 1 else f"{seconds * 1000:g}ms"


def rounded_up(value: float) -> float:
    """To three significant figures, for a setting that must be at least `value`."""
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.3g}")


def time_unit(length_s: float) -> tuple[str, int]:
    """The name and length of the unit for an axis that spans this long."""
    return ("days", 86400) if length_s > 3 * 86400 else ("hours", 3600) if length_s > 7200 else ("seconds", 1)
