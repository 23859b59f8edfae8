"""`diffjax stats`: twins."""

from typing import Annotated, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import Force, Seed
from diffjax.cli.stats.options import (
    MAPS,
    Alpha,
    Fwhm,
    MapOptions,
    Pairs,
    Permutations,
    Reference,
    Results,
    Table,
    analyse,
)


def twins(
    subjects: Table,
    /,
    *,
    output: Results,
    pairs: Pairs = "pair",
    zygosity: str = "zygosity",
    inputs: MapOptions = MAPS,
    fwhm: Fwhm = 0.0,
    tanh: bool = False,
    goodness: Literal["mixture", "chi2", "bootstrap", "permutation"] = "mixture",
    permutations: Permutations = 2000,
    alpha: Alpha = 0.05,
    seed: Seed = 0,
    force: Force = False,
) -> None:
    """Map twin correlations, heritability and ACE models.

    Parameters
    ----------
    zygosity
        The column that says MZ or DZ.
    tanh
        Analyse tanh of the values, which turns GA into tGA.
    goodness
        How each model's fit is tested. Only mixture holds its level when A or C is 0.
    """
    analyse(dj.stats.twin_model, **locals())


def pair_regression(
    subjects: Table,
    /,
    *,
    output: Results,
    test: str,
    pairs: Pairs = "pair",
    inputs: MapOptions = MAPS,
    fwhm: Fwhm = 0.0,
    reference: Reference = None,
    reml: Annotated[bool, Parameter(negative=["--no-reml", "--ml"])] = True,
    alpha: Alpha = 0.05,
    force: Force = False,
) -> None:
    """Regress with a random intercept for each pair.

    Parameters
    ----------
    test
        The column to test.
    reml
        Restricted maximum likelihood and t; or else maximum likelihood and Wilks's test.
    """
    analyse(dj.stats.pair_regression, **locals())
