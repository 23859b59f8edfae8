"""Second names for arguments, so that one vocabulary can hold without breaking any program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from diffjax.core.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


def also_called(**aliases: str) -> Callable[[Function], Function]:
    """Let a function take `alias=value` for `name=value`, given `alias="name"`.

    The result lists them in its attribute `aliases`.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            for alias in aliases.keys() & options.keys():
                if aliases[alias] in options:
                    raise InputError(f"{alias} is another name for {aliases[alias]}: give only one")
                options[aliases[alias]] = options.pop(alias)
            return function(*arguments, **options)

        call.aliases = aliases  # type: ignore[attr-defined]
        return cast(Function, call)

    return decorate
