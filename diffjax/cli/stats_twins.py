"""`diffjax stats`: twins."""

from pathlib import Path
from typing import Literal

import diffjax as dj
from diffjax.cli.options import Folder
from diffjax.cli.stats_options import MAPS, MapOptions, begin, finish


def twins(
    subjects: Path,
    /,
    *,
    output: Folder,
    pairs: str = "pair",
    zygosity: str = "zygosity",
    inputs: MapOptions = MAPS,
    fwhm: float = 0.0,
    tanh: bool = False,
    goodness: Literal["mixture", "chi2", "bootstrap", "permutation"] = "mixture",
    permutations: int = 2000,
    alpha: float = 0.05,
    seed: int = 0,
    force: bool = False,
) -> None:
    """Map twin correlations, heritability and ACE models.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for the maps, the tables and stats.json.
    pairs
        The column that names each subject's pair.
    zygosity
        The column that says MZ or DZ.
    fwhm
        Smooth each map within its mask by this many mm.
    tanh
        Analyse tanh of the values, which turns GA into tGA.
    goodness
        How each model's fit is tested. Only mixture holds its level when A or C is 0.
    permutations
        Including the true labelling. If no more exist, all are used.
    alpha
        The level of significance.
    seed
        The same seed gives the same result.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.twin_model(
        subjects,
        pairs=pairs,
        zygosity=zygosity,
        fwhm=fwhm,
        tanh=tanh,
        goodness=goodness,
        permutations=permutations,
        alpha=alpha,
        seed=seed,
        **inputs.arguments(),
    )
    finish(found, output, force)


def pair_regression(
    subjects: Path,
    /,
    *,
    output: Folder,
    test: str,
    pairs: str = "pair",
    inputs: MapOptions = MAPS,
    fwhm: float = 0.0,
    reference: str | None = None,
    ml: bool = False,
    alpha: float = 0.05,
    force: bool = False,
) -> None:
    """Regress with a random intercept for each pair.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for the maps, the tables and stats.json.
    test
        The column to test.
    pairs
        The column that names each subject's pair.
    fwhm
        Smooth each map within its mask by this many mm.
    reference
        The group that others are compared with. By default one named like control.
    ml
        Use maximum likelihood and Wilks's test, in place of REML and t.
    alpha
        The level of significance.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.pair_regression(
        subjects,
        test,
        pairs=pairs,
        fwhm=fwhm,
        reference=reference,
        alpha=alpha,
        reml=not ml,
        **inputs.arguments(),
    )
    finish(found, output, force)
