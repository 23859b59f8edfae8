"""Optional dependencies, imported where they are first needed."""

import importlib
from types import ModuleType

from diffjax.core.errors import InputError


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import `module`, or say what needs it and how to install its `package`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module
        raise InputError(f"{purpose} needs {package}: python -m pip install {package}") from None
