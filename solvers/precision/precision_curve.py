"""Precision against the number of directions."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.directions import best_subset
from diffjax.core.errors import InputError
from diffjax.core.noise import Noise
from diffjax.core.text_table import text_table
from diffjax.models import Chart, Model
from diffjax.solvers.precision.crlb import Bound, crlb
from diffjax.solvers.precision.tissues import gather


class Curve(eqx.Module):
    """The bounds with ever more of a table's directions.

    Attributes:
        counts: The numbers of weighted measurements, rising.
        volumes: For each, the indices of the measurements kept, references included.
        bound: With the leading axes (count, tissue).
    """

    counts: Int[np.ndarray, " count"]
    volumes: list[np.ndarray]
    bound: Bound

    @property
    def sd(self) -> dict[str, np.ndarray]:
        """The median bound over the tissues on each scalar and axis, at each count."""
        return {name: np.median(self.bound.sd[name], axis=1) for name in self.bound.medians()}

    def map_snr(self, name: str) -> np.ndarray:
        """Zhan's measure: a map's mean over its sd, across the tissues and their noise together.

        The tissues' own spread is in it, so unlike the bound it levels off.
        """
        if np.ndim(self.bound.values.get(name, 0)) != 2:
            raise InputError(f"{name!r} is not a scalar map of {self.bound.layout.model}")
        value, sd = (np.asarray(v[name], np.float64) for v in (self.bound.values, self.bound.sd))
        return value.mean(axis=1) / np.sqrt(value.var(axis=1) + np.mean(sd**2, axis=1))

    def enough(self, name: str, share: float = 0.9) -> int:
        """The fewest directions that give this share of the `map_snr` of the most."""
        snr = self.map_snr(name)
        return int(self.counts[np.argmax(snr >= min(share, 1) * snr[-1])])

    def summary(self) -> str:
        """A table of `sd`."""
        rows = [(name, *sd, self.bound.units[name]) for name, sd in self.sd.items()]
        header = ("directions", *map(str, self.counts), "")
        return text_table(header, rows, ("", *[".3g"] * len(self.counts), ""))

    def __repr__(self) -> str:
        return self.summary()


def precision_curve(
    model: Model,
    tissues: Any,
    acq: Acquisition,
    *,
    noise: Noise | None = None,
    counts: Sequence[int] | None = None,
    **options: Any,
) -> Curve:
    """The bound with the best spread subsets of a table's directions, and all its references.

    The experiment of Zhan and others, "How many gradients are sufficient in high-angular
    resolution diffusion imaging (HARDI)?" (2008), on the Cramér-Rao bound.

    Args:
        tissues, noise: As for `design`.
        counts: The numbers of weighted measurements; by default up to 12, ending with all.
        options: `fixed`, `sigma_known` and `derived`, as for `crlb`.
    """
    model, tissues, noise = gather(model, tissues, noise)
    if counts is None:
        most = int(np.sum(~acq.is_b0))
        least = min(max(len(Chart(model)) - 1, 1), most)
        counts = np.geomspace(max(least, 1), max(most, 1), 12).round().astype(int).tolist()
    if not len(counts):
        raise InputError("give at least one number of directions")
    volumes = [best_subset(acq, count) for count in np.unique(counts)]
    repeats = np.array([np.isin(np.arange(len(acq)), kept) for kept in volumes])
    bound = crlb(model, tissues, acq, noise=noise, repeats=repeats[:, None], **options)
    return Curve(np.unique(counts), volumes, bound)
