"""The public names, signatures and flags. Run this file to pin those that are new."""

import enum
import inspect
import json
import types
from pathlib import Path

import diffjax as dj
from diffjax.cli import app

PINNED = Path(__file__).with_name("surface.json")


def _ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("diffjax")


def _is_function(thing):
    return callable(thing) and not inspect.isclass(thing) and _ours(thing)


def _default(value):
    plain = isinstance(value, bool | int | float | str | tuple | Path | types.NoneType)
    return f"={value}" if plain else "=..."


def parameters(function):
    """As they are written: ["data", "acq=None", "*", "noise=None"]. Aliases come last."""
    words = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        if not p.name.startswith("_"):
            words.append(stars + p.name + ("" if p.default is p.empty else _default(p.default)))
    return words + [f"{old}->{new}" for old, new in getattr(function, "aliases", {}).items()]


def members(module):
    """A module's public names: a package's `__all__` and lazy names, or what a file defines."""
    is_package = hasattr(module, "__path__")
    own = [n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
    listed = getattr(module, "__all__", [] if is_package else own)
    lazy = [name for name in dir(module) if name not in vars(module)]
    names = [name for name in dict.fromkeys([*listed, *lazy]) if not name.startswith("_")]
    held = [n for n, v in vars(module).items() if is_package and _ours(v) and n[0] != "_"]
    if not names or set(held) - set(names):
        raise LookupError(f"cannot see into {module.__name__}: list its names in __all__")
    return names


def _describe(name, thing):
    if isinstance(thing, types.ModuleType):
        yield name, []
        for member in members(thing):
            yield from _describe(f"{name}.{member}", getattr(thing, member))
    elif not (inspect.isclass(thing) and _ours(thing)):
        yield name, parameters(thing) if _is_function(thing) else []
    elif issubclass(thing, enum.Enum):
        yield name, [f"{member.name}={member.value}" for member in thing]
    else:
        yield name, [] if issubclass(thing, Exception) else parameters(thing)
        # A member that is inherited from a public class is pinned there.
        public = (dj.Model, dj.Noise, dj.Fit, dj.sims.Substrate, dj.sims.Pore)
        parents = [base for base in thing.__mro__[1:] if base in public]
        for base in filter(_ours, thing.__mro__):
            for member in [*vars(base), *inspect.get_annotations(base)]:
                # scikit-learn adds methods such as set_score_request to its subclasses.
                is_own = not (member.startswith("_") or member.endswith("_request"))
                if is_own and not any(hasattr(p, member) for p in parents):
                    value = getattr(thing, member, None)
                    yield f"{name}.{member}", parameters(value) if _is_function(value) else []


def commands(group=app, path="diffjax"):
    """Each command's name and arguments."""
    for word in group:
        if not word.startswith("-"):
            if group[word].default_command:
                every = group[word].assemble_argument_collection(
                    default_parameter=app.default_parameter, parse_docstring=True
                )
                yield f"{path} {word}", [a for a in every if a.parse and not a.children]
            yield from commands(group[word], f"{path} {word}")


def _flags(arguments):
    placed = [a for a in arguments if not a.names[0].startswith("-")]
    # Their names show only in the help.
    words = [str(k) + "=..." * (not a.required) for k, a in enumerate(placed, 1)] + ["*"]
    for a in arguments:
        default = "" if a.required else _default(a.field_info.default)
        names = [*a.parameter.name, *a.negatives]
        flags = [name for name in names if name.startswith("-")]
        words += (
            [flags[0] + default, *(f"{name}->{flags[0]}" for name in flags[1:])] if flags else []
        )
    return words


def current():
    flags = {name: _flags(arguments) for name, arguments in commands()}
    return dict(_describe("dj", dj)) | flags


def breaks(old, new):
    """The ways in which a call that fitted the words `old` might not fit `new`."""
    aliases = dict(word.split("->") for word in new if "->" in word)

    def parse(words):
        words = [word for word in words if "->" not in word]
        first = next((k for k, word in enumerate(words) if word.startswith("*")), len(words))
        pairs = (word.partition("=") for word in words if word != "*")
        defaults = {aliases.get(name, name): sign + value for name, sign, value in pairs}
        return list(defaults)[:first], defaults

    (old_order, old_defaults), (new_order, new_defaults) = parse(old), parse(new)
    found = ["the order changed"] * (new_order[: len(old_order)] != old_order)
    for name, default in old_defaults.items():
        if name not in new_defaults:
            found.append(f"{name} is gone")
        elif default and new_defaults[name] != default:
            found.append(f"the default of {name} changed")
    for name in (word.split("->")[0] for word in old if "->" in word):
        found += [f"{name} is gone"] * (name not in aliases and name not in new_defaults)
    for name, default in new_defaults.items():
        if not (default or name.startswith("*")) and old_defaults.get(name) != "":
            found.append(f"{name} is now required")
    return found


def broken():
    """What of the pinned surface no longer holds."""
    now = current()
    found = {
        name: breaks(words, now[name]) if name in now else ["it is gone"]
        for name, words in json.loads(PINNED.read_text(encoding="utf-8")).items()
    }
    return {name: problems for name, problems in found.items() if problems}


if __name__ == "__main__":
    if PINNED.exists() and (problems := broken()):
        raise SystemExit("\n".join(f"{name}: {', '.join(p)}" for name, p in problems.items()))
    lines = (json.dumps({k: v}, ensure_ascii=False)[1:-1] for k, v in sorted(current().items()))
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
