"""Numbers as the reasons, the summary and the page write them."""

import math


def significant(value: float, digits: int = 3) -> str:
    """Rounded to so many digits, with commas between the thousands."""
    return f"{float(f'{value:z.{digits}g}'):,.12g}"


def plus_minus(value: float, deviation: float) -> str:
    """To two digits of the standard deviation."""
    decimals = min(max(0, 1 - math.floor(math.log10(deviation or 1e-9))), 9)
    return f"{value:z.{decimals}f} ± {deviation:.{decimals}f}"
