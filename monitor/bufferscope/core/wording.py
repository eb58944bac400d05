"""Figures as they stand in sentences."""

from decimal import ROUND_UP, Context


def percent(share: float, *, bound: bool = False) -> str:
    """An upper `bound` is rounded up.

    >>> percent(0.000731, bound=True), percent(0.001, bound=True)
    ('0.074%', '0.1%')
    >>> percent(0.2444), percent(0.01), percent(2.5e-9), percent(0.9993)
    ('24.4%', '1%', '2.5e-9', '99.93%')
    """
    digits = 4 if 0.99 < share < 1 else 3 if share >= 0.1 else 2
    if bound:
        share = float(Context(digits, ROUND_UP).create_decimal(f"{share:.12g}"))
    if 0 < share < 1e-6:
        return f"{share:.2g}".replace("e-0", "e-")
    return f"{float(f'{share * 100:.{digits}g}'):f}".rstrip("0").rstrip(".") + "%"


def seconds(duration: float) -> str:
    """
    >>> seconds(0.0137), seconds(90), seconds(0)
    ('13.7 ms', '90 s', '0 s')
    """
    for unit, size in (("us", 1e-6), ("ms", 1e-3)):
        if 0 < duration < 999.5 * size:
            return f"{duration / size:.3g} {unit}"
    return f"{duration:.3g} s" if duration < 999.5 else f"{duration:,.0f} s"


def counted(count: float, noun: str) -> str:
    """
    >>> counted(1, "server"), counted(1200, "job")
    ('1 server', '1,200 jobs')
    """
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
