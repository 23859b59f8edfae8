"""`diffjax stats`: classifiers, and features for them."""

from typing import Literal

import diffjax as dj
from diffjax.cli.options import Folder, Force, Seed
from diffjax.cli.stats.options import (
    MAPS,
    Alpha,
    Fwhm,
    MapOptions,
    Reference,
    Results,
    Table,
    analyse,
)
from diffjax.core.options import given

Method = Literal[
    "pca-lda",
    "shaving",
    "thresholding",
    "pruning",
    "kernel-fisher",
    "fisher-pair",
    "adaboost",
    "forest",
]


def classify(
    subjects: Table,
    /,
    *,
    output: Results,
    test: str,
    method: Method = "pca-lda",
    inputs: MapOptions = MAPS,
    fwhm: Fwhm = 0.0,
    reference: Reference = None,
    components: int | None = None,
    fraction: float | None = None,
    threshold: float | None = None,
    min_size: int | None = None,
    width: float | None = None,
    folds: int = 5,
    repeats: int = 10,
    permutations: int = 0,
    alpha: Alpha = 0.05,
    seed: Seed = 0,
    force: Force = False,
) -> None:
    """Tell two groups apart, with nested cross-validation. Needs scikit-learn.

    Parameters
    ----------
    test
        The column of two groups.
    method
        The classifier. Settings that are not given are chosen inside each training fold.
    components
        How many principal components.
    fraction
        For shaving, the share of voxels to keep.
    threshold
        For thresholding, the cut as a share of the greatest weight.
    min_size
        For those two, the voxels in the smallest region; 50 by default.
    width
        For kernel-fisher, c in exp(−d²/c).
    folds
        As many as the subjects, or more, leaves one out at a time.
    repeats
        Of the cross-validation.
    permutations
        Runs of the whole procedure that give a p-value.
    """
    options = dict(locals())
    own = {k: options.pop(k) for k in ("components", "fraction", "threshold", "min_size", "width")}
    analyse(dj.stats.classify, settings=given(**own), **options)


def histograms(
    subjects: Table,
    /,
    *,
    output: Folder,
    before: str = "before",
    after: str = "after",
    before_mask: str = "before_mask",
    after_mask: str = "after_mask",
    force: Force = False,
) -> None:
    """Measure how each lesion's ADC histogram changed, for classify --maps 'change_*'.

    Parameters
    ----------
    output
        The folder for features.csv and stats.json.
    before
        The column of ADC maps before treatment.
    after
        The column of those after it.
    before_mask
        The column of the lesion's masks before treatment.
    after_mask
        The column of those after it.
    """
    analyse(dj.stats.histogram_table, **locals())
