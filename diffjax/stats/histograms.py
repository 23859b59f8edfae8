"""How the histogram of a lesion's ADC changes with treatment (Huo and others, 2008)."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import stats

from diffjax.core.errors import InputError
from diffjax.core.execution import progress_bar
from diffjax.io.csv import column_key, reads_as_number
from diffjax.io.inputs import as_map, mask_on
from diffjax.io.subjects import Subjects
from diffjax.stats.result import Result, Table, alert

Values = Float[ArrayLike, "*voxel"]


def _checked(values: Values, name: str = "the region") -> np.ndarray:
    flat = np.ravel(np.asarray(values, np.float64))
    if len(flat := flat[np.isfinite(flat)]) < 4 or np.ptp(flat) == 0:
        raise InputError(f"{name} needs four or more finite values that vary; it has {len(flat)}")
    return flat


def histogram_features(values: Values) -> dict[str, float]:
    """Eight statistics of the finite values, with no bins. A Gaussian's kurtosis is 3."""
    flat = _checked(values)
    low, median, high = np.percentile(flat, [25, 50, 75])
    shape = {"skewness": stats.skew(flat), "kurtosis": stats.kurtosis(flat, fisher=False)}
    features = {"mean": flat.mean(), "sd": flat.std(ddof=1), **shape, "median": median}
    features |= {"iqr": high - low, "q25": low, "q75": high}
    return {name: float(value) for name, value in features.items()}


def earth_movers_distance(first: Values, second: Values) -> float:
    """∫ |F₁ − F₂| between the distributions of the finite values, in their unit."""
    a, b = (np.ravel(np.asarray(values, np.float64)) for values in (first, second))
    if not (np.isfinite(a).any() and np.isfinite(b).any()):
        raise InputError("each sample needs a finite value")
    return float(stats.wasserstein_distance(a[np.isfinite(a)], b[np.isfinite(b)]))


def histogram_change(before: Values, after: Values) -> dict[str, float]:
    """The 17 features: each statistic's change, that over its first size, and the distance.

    Skewness may start near 0, so its size counts as at least its standard error, √(6/n).
    """
    first, second = histogram_features(before), histogram_features(after)
    floors = dict.fromkeys(first, 1e-3 * first["sd"])
    floors |= {"skewness": np.sqrt(6 / len(_checked(before))), "kurtosis": 1.0}
    change = {name: second[name] - first[name] for name in first}
    relative = {f"{n}_relative": float(change[n] / max(abs(first[n]), floors[n])) for n in first}
    features = change | relative | {"emd": earth_movers_distance(before, after)}
    return {f"change_{name}": value for name, value in features.items()}


def histogram_table(
    subjects: Any,
    *,
    before: str = "before",
    after: str = "after",
    before_mask: str = "before_mask",
    after_mask: str = "after_mask",
    progress: bool = True,
) -> Result:
    """`histogram_change` for each subject, as the table `features`, beside the other columns.

    That is a subjects table for `classify`, with maps="change_*". The arguments name the columns
    of ADC maps and of the lesion's masks. Each visit may have its own grid.
    """
    table, rows, notes = Subjects(subjects), [], list[str]()
    visits = [
        zip(table.files(before), table.files(before_mask, False)),
        zip(table.files(after), table.files(after_mask, False)),
    ]
    medians = {}
    with progress_bar("Reading" if progress else None, len(table)) as advance:
        for name, *pair in zip(table.names, *visits):
            samples = []
            for path, mask in pair:
                image = as_map(path)
                values = image.data[mask_on(mask, image, owner=str(path))]
                samples.append(_checked(values, f"the region {mask} of {name}"))
                medians[path] = abs(np.median(samples[-1]))
                if lost := len(values) - len(samples[-1]):
                    alert(notes, f"{lost:,} voxels of {path} are not finite, and were left out.")
            rows.append(histogram_change(*samples))
            advance(1)
    low, high = min(medians, key=medians.__getitem__), max(medians, key=medians.__getitem__)
    if medians[high] > 100 * medians[low] > 0:
        raise InputError(
            f"the maps seem to be in different units: the median is {medians[low]:.3g} in {low} "
            f"and {medians[high]:.3g} in {high}"
        )
    used = (before, after, before_mask, after_mask, "subject", table.column or "")
    features: Table = {"subject": table.names}
    for column in table.table.names:
        if column_key(column) not in map(column_key, used):
            cells = table.table.text(column)
            # Numbers are rewritten, as a decimal comma may read otherwise in a new file.
            plain = all(reads_as_number(c) for c in cells if c) and any(
                "," in c or "-" in c for c in cells
            )
            features[column] = table.table.numbers(column) if plain else cells
    features |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
    summary = f"{len(rows[0])} features of change in {len(table)} subjects."
    return Result("histograms", {}, {"features": features}, {}, tuple(notes), _summary=summary)
