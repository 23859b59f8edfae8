"""Finding a model by the name that a user typed."""

import importlib.util
import sys
from pathlib import Path

from diffjax.core.errors import InputError, listing
from diffjax.models import NAMED, Model

_LOADED: dict[tuple[Path, bytes], object] = {}


def model_class(name: str) -> type[Model]:
    """A built-in model, or the class that FILE.py:CLASS names."""
    file, _, attribute = str(name).rpartition(":")
    if not file.endswith(".py"):
        if name not in NAMED:
            raise InputError(
                f"there is no model {name!r}; choose {listing(NAMED, 99)}, or give your own as "
                "FILE.py:CLASS"
            )
        return NAMED[name]
    if not Path(file).is_file():
        raise InputError(f"{file} does not exist")
    # Loaded once: a class made afresh would be compiled afresh for every scan.
    version = (Path(file).absolute(), Path(file).read_bytes())
    if version not in _LOADED:
        spec = importlib.util.spec_from_file_location("diffjax_user_model", file)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        _LOADED[version] = module
    kind = getattr(_LOADED[version], attribute, None)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise InputError(f"{file} defines no subclass of diffjax.Model called {attribute!r}")
    return kind
