"""The module paths of all releases, and the names that each defined. Run this file to release."""

import ast
import json
from pathlib import Path

PINNED = Path(__file__).with_name("modules.json")
ROOT = Path(__file__).parents[2]


def pinned():
    return {path: names.split() for path, names in json.loads(PINNED.read_text("utf-8")).items()}


def _defined(file):
    for node in ast.parse(file.read_text("utf-8")).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                yield from (part.id for part in ast.walk(target) if isinstance(part, ast.Name))


def current():
    found = {}
    for folder in ("diffjax", "models", "sims", "solvers"):
        for file in (ROOT / folder).rglob("*.py"):
            parts = file.relative_to(ROOT).with_suffix("").parts
            path = ".".join(part for part in parts if part not in ("diffjax", "__init__"))
            if "__" not in path:
                found[f"diffjax.{path}".rstrip(".")] = [n for n in _defined(file) if n[0] != "_"]
    return found


if __name__ == "__main__":
    old, new = pinned() if PINNED.exists() else {}, current()
    both = {p: " ".join(sorted({*old.get(p, ()), *new.get(p, ())})) for p in sorted(old | new)}
    PINNED.write_text(json.dumps(both, indent=0) + "\n", encoding="utf-8")
