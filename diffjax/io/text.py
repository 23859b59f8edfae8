"""Tables of numbers in text files, as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError


def read_numbers(path: Path) -> Float[np.ndarray, "rows columns"]:
    """The numbers in a file, parted by spaces, tabs, commas or semicolons. # starts a comment."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").replace("−", "-")
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].strip()
        if ";" in line or (re.search(r"\d,\d", line) and re.search(r"\d\s+[-+\d]", line)):
            line = line.replace(",", ".")  # the fields are parted otherwise, so it is decimal
        words = [word for word in re.split(r"[\s,;]+", line) if word]
        for word in words:
            if not re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", word, re.I):
                raise InputError(f"{path}, line {number}: {word[:20]!r} is not a number")
        if words and rows and len(words) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(words)} values, but earlier lines have {len(rows[0])}"
            )
        if words:
            rows.append([float(word) for word in words])
    if not rows:
        raise InputError(f"{path} holds no numbers")
    return np.array(rows)
