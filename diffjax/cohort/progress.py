"""How far a study has come."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from diffjax.cohort.store import Store
from diffjax.core.errors import InputError
from diffjax.io.files import PathLike
from diffjax.io.folders import Format

PLAN = "plan.json"
SAVED = Format("cohort", PLAN)


@dataclasses.dataclass(frozen=True, repr=False)
class Progress:
    """The tasks of the latest run, each named SCAN/STEP or group/STEP.

    Attributes:
        failed: Why each failed. Its log is logs/NAME.log in the study's folder.
        computed: Those that this call worked on; the rest of `done` were there already.
    """

    done: tuple[str, ...]
    failed: Mapping[str, str]
    remaining: tuple[str, ...]
    computed: tuple[str, ...] = ()

    def summary(self) -> str:
        counts = f"{len(self.done):,} done, {len(self.failed):,} failed"
        lines = [f"{counts}, {len(self.remaining):,} remaining"]
        lines += [f"  {name}: {reason}" for name, reason in list(self.failed.items())[:20]]
        return "\n".join(lines + ["  and more; see the report"] * (len(self.failed) > 20))

    def __repr__(self) -> str:
        return f"Progress({self.summary()})"


def read_plan(store: Store) -> dict[str, str | None]:
    """The key of each task; None until the results that it depends on are known."""
    if not (store.hidden / PLAN).is_file():
        raise InputError(f"{store.root} is not a folder that diffjax cohort run wrote")
    return SAVED.load(store.hidden)[1]["tasks"]


def status(folder: PathLike) -> Progress:
    """What is done, failed and remaining in a study's folder, also while it runs."""
    store, done, failed, remaining = Store(Path(folder)), [], {}, []
    for name, key in read_plan(store).items():
        if key and store.manifest(name, key):
            done.append(name)
        elif key and (reason := store.failure(name, key)):
            failed[name] = reason
        else:
            remaining.append(name)
    return Progress(tuple(done), failed, tuple(remaining))
