"""Checks of plain options."""

import numbers
from typing import Any

import numpy as np

from diffjax.core.errors import InputError


def check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise InputError(f"{name} must be a positive number, not {value}")


def check_weight(**values: float) -> None:
    """As `check_positive`, but 0, which turns a penalty off, is allowed."""
    for name, value in values.items():
        if not 0 <= value < np.inf:
            raise InputError(f"{name} must be 0 or more, not {value}")


def check_kind(value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"expected a {kind.__name__} such as diffjax.{example}, not {value!r}")


def check_whole(name: str, value: int, least: int, most: int = 10**9) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        limit = f"from {least} to {most:,}" if most != 10**9 else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {limit}, not {value}")


def whole(name: str, value: Any, least: int, most: int) -> int:
    """An integer in a range. 1e5 counts as one."""
    if isinstance(value, numbers.Real) and float(value).is_integer():
        value = int(value)  # type: ignore[call-overload]
    check_whole(name, value, least, most)
    return value
