"""`sweep`: one function at every setting of a grid, with the same folds and seeds for each."""

import dataclasses
import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.cohort.engine import Call, Lost, connect
from diffjax.cohort.store import key_of, read_json, write_atomically
from diffjax.core.errors import InputError, listing, warn
from diffjax.core.execution import progress_bar
from diffjax.core.extras import require
from diffjax.io.csv import write_csv
from diffjax.io.files import PathLike

_SUPPLIED = ("seed", "train", "test", "prepared")


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """A function's results for each setting in each trial.

    Attributes:
        values: By the names that the function gave; "value" if it returned one number. NaN where
            it failed.
        errors: By (setting, trial), what went wrong there.
    """

    settings: tuple[dict[str, Any], ...]
    values: Mapping[str, Float[np.ndarray, "setting trial"]]
    errors: Mapping[tuple[int, int], str]

    @property
    def mean(self) -> dict[str, Float[np.ndarray, " setting"]]:
        """Over the trials. One failed trial makes it NaN, as the rest would not compare."""
        return {name: values.mean(axis=1) for name, values in self.values.items()}

    @property
    def sd(self) -> dict[str, Float[np.ndarray, " setting"]]:
        return {
            name: values.std(axis=1, ddof=1)
            if values.shape[1] > 1
            else np.full(len(values), np.nan)
            for name, values in self.values.items()
        }

    def best(self, name: str | None = None, *, highest: bool = False) -> dict[str, Any]:
        """The setting with the least mean. That mean flatters it: judge it on other data."""
        name = name or next(iter(self.values))
        if name not in self.values or np.isnan(self.mean[name]).all():
            raise InputError(f"no setting has a mean {name!r}; there are {listing(self.values)}")
        return self.settings[np.nanargmin(self.mean[name] * (-1 if highest else 1))]

    def table(self) -> dict[str, Any]:
        """Columns with a row for each setting, as `pandas.DataFrame` takes them."""
        names = dict.fromkeys(name for setting in self.settings for name in setting)
        columns: dict[str, Any] = {n: [setting.get(n) for setting in self.settings] for n in names}
        for name in self.values:
            columns |= {f"{name}_mean": self.mean[name], f"{name}_sd": self.sd[name]}
        return columns

    def save(self, path: PathLike, *, force: bool = False) -> Path:
        """Write `table` as CSV."""
        columns = {
            name: [value if np.isscalar(value) else str(value) for value in column]
            for name, column in self.table().items()
        }
        return write_csv(path, columns, force=force)

    def __repr__(self) -> str:
        settings, trials = next(iter(self.values.values())).shape
        return f"Sweep({settings} settings x {trials} trials, {len(self.errors)} failed)"


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
    *,
    labels: Any = None,
    groups: Any = None,
    folds: int = 5,
    repeats: int = 1,
    prepare: Callable[..., Any] | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Sweep:
    """Call `function(**setting)` for every setting, in every trial.

    A trial is one fold of one repeat. The function also gets those of `seed`, `train`, `test` and
    `prepared` that it has as parameters, and they are the same for every setting. An error in one
    call is recorded, and costs nothing else. Caan, "Using dynamic Condor-based services for
    classifying schizophrenia in diffusion tensor images" (2010).

    Args:
        function: Returns a number, or a dictionary of numbers.
        grid: The values of each argument, of which all combinations are tried; or the settings.
        labels: Each subject's class, for stratified folds; or the number of subjects. `train` and
            `test` are indices of subjects. Without it each repeat is one trial.
        groups: Subjects that must stay in one fold, such as twins, have the same value here.
        prepare: Work that all settings share, such as a fold's SVD. It runs once in each trial,
            gets `seed`, `train` and `test` in the same way, and its result is `prepared`.
        output: A folder that keeps the results, so that a second call does only what is missing.
            They are keyed on the functions' source and the data that these enclose; not on files
            that they read, nor on the globals of an imported module.
        scheduler, workers: As for `cohort.run`.
    """
    settings = _settings(grid)
    trials = _trials(labels, groups, folds, repeats, seed)
    offered = {*trials[0], *["prepared"] * (prepare is not None)}
    for one in filter(None, (function, prepare)):
        wanted = _wanted(one, dict.fromkeys(_SUPPLIED), required=True).keys()
        if lacking := wanted - offered - set(settings[0]):
            remedy = "prepare=" if "prepared" in lacking else "labels="
            raise InputError(f"the function takes {listing(sorted(lacking))}: give {remedy}")
    paths: dict[tuple[int, int], Path] = {}
    if output is not None:
        tokenize = require("dask.base", "keeping a sweep's results", "dask").tokenize
        code = tokenize(function, prepare, _source(function), _source(prepare))
        for i, j in np.ndindex(len(settings), len(trials)):
            key = key_of(code, tokenize(settings[i]), trials[j])
            paths[i, j] = Path(output).absolute() / f"{key}.json"
    results = {place: kept for place, path in paths.items() if (kept := read_json(path))}

    shares = []
    for j in range(len(trials)):
        missing = [(i, j) for i in range(len(settings)) if (i, j) not in results]
        shares += [missing] if prepare and missing else [[place] for place in missing]
    calls = [
        Call(
            _evaluate,
            (function, prepare, trials[s[0][1]], [(settings[p[0]], paths.get(p)) for p in s]),
        )
        for s in shares
    ]
    label = "Sweeping" if progress else None
    with connect(scheduler, workers) as engine, progress_bar(label, len(calls)) as advance:
        for number, found in engine.run(calls):
            share = shares[number]
            results |= zip(share, [found.reason] * len(share) if isinstance(found, Lost) else found)
            advance(1)
    return _gathered(settings, len(trials), dict(sorted(results.items())))


def _settings(grid: Any) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        lists = [v if np.iterable(v) and not isinstance(v, str) else [v] for v in grid.values()]
        grid = [dict(zip(grid, values)) for values in itertools.product(*lists)]
    settings = list(grid) if np.iterable(grid) else []
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise InputError(
            'the grid gives values for each argument, as in {"components": [1, 5, 10]}'
        )
    return [dict(setting) for setting in settings]


def _trials(labels: Any, groups: Any, folds: int, repeats: int, seed: int) -> list[dict[str, Any]]:
    if repeats < 1 or (labels is None and groups is not None):
        raise InputError("repeats must be 1 or more, and groups go with labels")

    def number(*place: int) -> int:
        return int(np.random.SeedSequence([seed, *place]).generate_state(1)[0] >> 1)

    if labels is None:
        return [{"seed": number(repeat, 1)} for repeat in range(repeats)]
    selection = require("sklearn.model_selection", "making folds", "scikit-learn")
    kind = selection.StratifiedKFold if groups is None else selection.StratifiedGroupKFold
    labels = np.asarray(labels) if np.ndim(labels) else np.zeros(labels, int)
    try:
        return [
            {"seed": number(repeat, fold + 1), "train": train, "test": test}
            for repeat in range(repeats)
            for fold, (train, test) in enumerate(
                kind(folds, shuffle=True, random_state=number(repeat)).split(labels, labels, groups)
            )
        ]
    except ValueError as error:
        raise InputError(f"cannot make {folds} folds of these labels: {error}") from None


def _source(function: Any) -> str:
    try:
        return inspect.getsource(getattr(function, "func", function))
    except (OSError, TypeError):
        return ""


def _wanted(function: Any, offer: Mapping[str, Any], required: bool = False) -> dict[str, Any]:
    own = inspect.signature(function).parameters
    names = [name for name, one in own.items() if not required or one.default is one.empty]
    return {name: value for name, value in offer.items() if name in names}


def _evaluate(
    function: Any, prepare: Any, trial: dict[str, Any], jobs: list[tuple[Any, Path | None]]
) -> list[Any]:
    """For each setting, its numbers by name, or the text of its error."""
    try:
        trial = trial | ({"prepared": prepare(**_wanted(prepare, trial))} if prepare else {})
    except Exception as error:
        return [f"{type(error).__name__} in prepare: {error}"] * len(jobs)
    results: list[Any] = []
    for setting, path in jobs:
        try:
            result = function(**_wanted(function, trial) | setting)
            named = result if isinstance(result, Mapping) else {"value": result}
            results.append({str(name): float(value) for name, value in named.items()})
        except Exception as error:
            results.append(f"{type(error).__name__}: {error}")
        else:
            if path is not None:
                write_atomically(path, json.dumps(results[-1]))
    return results


def _gathered(settings: list[dict[str, Any]], trials: int, results: dict[Any, Any]) -> Sweep:
    errors = {place: result for place, result in results.items() if isinstance(result, str)}
    values: dict[str, np.ndarray] = {}
    for place, result in results.items():
        for name, value in () if place in errors else result.items():
            values.setdefault(name, np.full((len(settings), trials), np.nan))[place] = value
    if errors:
        (first, _), reason = next(iter(errors.items()))
        text = f"{len(errors)} of {len(results)} calls failed; with {settings[first]}, {reason}"
        if not values:
            raise InputError(text)
        warn(text)
    if not values:
        raise InputError("the function must return a number, or a dictionary of numbers")
    return Sweep(tuple(settings), values, errors)
