"""A package's names, imported on first use so that importing the package is instant."""

from collections.abc import Callable
from typing import Any


def lazy(
    package: str, homes: dict[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """The package's `__getattr__`, `__dir__` and `__all__`, given each submodule's names.

    The names under "" are submodules themselves.
    """
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    def look_up(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = __import__(f"{package}.{home_of[name] or name}", fromlist=[name])
        return getattr(module, name) if home_of[name] else module

    return look_up, lambda: sorted(home_of), sorted(home_of)
