"""Numbers and users' text, as they are shown."""

import math


def from_log(logarithm: float, digits: int = 4) -> str:
    """Spell a positive number from its logarithm, so that it may lie beyond a float's range."""
    if not math.isfinite(logarithm) or abs(logarithm) < 700:
        return f"{math.exp(logarithm):.{digits}g}"
    exponent, rest = divmod(logarithm / math.log(10), 1)
    mantissa, carry = f"{10**rest:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry):+d}"


def digits_for(relative_error: float) -> int:
    """Enough significant digits to show the error, and no more."""
    if not 0 < relative_error < math.inf:
        return 4
    return min(max(2 - math.floor(math.log10(relative_error)), 3), 15)


def percent(fraction: float) -> str:
    return f"{100 * fraction:.{2 if fraction < 0.1 else 3}g}%"


def printable(text: str) -> str:
    """Escape control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def near_one(value: float, digits: int) -> str:
    """With enough further digits to tell a reliability from 1."""
    nines = int(-math.log10(1 - value)) if 0.999 < value < 1 else 0
    return f"{value:.{min(digits + nines, 16)}g}"


def some(texts: list[str], count: int) -> str:
    """The first of so many."""
    return ", ".join(texts + [f"and {count - len(texts):,} more"] * (count > len(texts)))
