"""Numbers as a paper prints them."""

import math

import numpy as np

from floodgate_torch.basics.seeds import Array

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def printed(value: float, digits: int = 12) -> str:
    """
    >>> printed(1200.0), printed(1.9e11), printed(1e-6), printed(1e6 + 2), printed(0.05)
    ('1200', '1.9×10¹¹', '10⁻⁶', '1000002', '0.05')
    """
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    mantissa, power = mantissa.rstrip("0").rstrip(".") or "0", int(exponent)
    if -5 < power < 5 or (0 < power < len(mantissa) + 1):
        return np.format_float_positional(float(f"{mantissa}e{power}") + 0.0, trim="-")
    return f"{mantissa}×".removeprefix("1×") + f"10{str(power).translate(_RAISED)}"


def printed_alike(values: list[float]) -> list[str]:
    """With no powers of ten beside long numbers.

    >>> printed_alike([999998.0, 1e6]), printed_alike([0.0, 2e7])
    (['999998', '1000000'], ['0', '2×10⁷'])
    """
    texts = [printed(value) for value in values]
    plain = any(text.isascii() and abs(v) >= 1e5 for v, text in zip(values, texts, strict=True))
    return [f"{value:.12g}" for value in values] if plain else texts


def round_values(low: float, high: float, logarithmic: bool = False) -> Array:
    """Two to four of them within a range, for the ticks of an axis.

    >>> round_values(803, 1198).tolist(), round_values(0.02, 900, logarithmic=True).tolist()
    ([900.0, 1000.0, 1100.0], [0.1, 1.0, 10.0, 100.0])
    """
    if logarithmic:
        powers = np.arange(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
        return np.asarray(10.0 ** powers[:: -(-len(powers) // 4)])
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    steps = (unit * factor for factor in (1, 2, 5, 10, 20))
    ticks = (np.arange(math.ceil(low / s), math.floor(high / s) + 1) * s for s in steps)
    return np.asarray(next(own for own in ticks if len(own) <= 4))
