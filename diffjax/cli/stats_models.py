"""`diffjax stats`: linear models, networks, tracts and responses."""

from pathlib import Path
from typing import Literal

import diffjax as dj
from diffjax.cli.options import Folder
from diffjax.cli.stats_options import MAPS, MapOptions, Names, begin, finish, names
from diffjax.core.errors import InputError


def linear(
    subjects: Path,
    /,
    *,
    output: Folder,
    test: str | None = None,
    one_sample: bool = False,
    inputs: MapOptions = MAPS,
    fwhm: float = 0.0,
    pairs: str | None = None,
    reference: str | None = None,
    rank: bool = False,
    permutations: int = 5000,
    cluster_p: float = 0.001,
    connectivity: Literal[6, 18, 26] = 26,
    alpha: float = 0.05,
    seed: int = 0,
    force: bool = False,
) -> None:
    """Test a variable at every voxel or region, with permutation inference.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for the maps, the tables and stats.json.
    test
        The column to test: two groups or a number give t, more groups F, and maps of several
        volumes T².
    one_sample
        Test whether the mean is 0, as of maps of change.
    fwhm
        Smooth each map within its mask by this many mm.
    pairs
        A column of matched sets, within which subjects are compared and permuted.
    reference
        The group that others are compared with. By default one named like control.
    rank
        Test ranks: Mann-Whitney, Kruskal-Wallis, Spearman, Wilcoxon or Friedman.
    permutations
        Including the true labelling. If no more exist, all are used.
    cluster_p
        The uncorrected p that forms clusters; 0 for none.
    connectivity
        The neighbours of a voxel.
    alpha
        The level of significance.
    seed
        The same seed gives the same result.
    force
        Replace files that exist.
    """
    if one_sample == (test is not None):
        raise InputError("give either --test COLUMN or --one-sample")
    begin(output, force)
    found = dj.stats.linear_model(
        subjects,
        test,
        fwhm=fwhm,
        pairs=pairs,
        reference=reference,
        rank=rank,
        permutations=permutations,
        connectivity=connectivity,
        alpha=alpha,
        seed=seed,
        cluster_p=cluster_p or None,
        **inputs.arguments(),
    )
    finish(found, output, force)


def network(
    subjects: Path,
    /,
    *,
    output: Folder,
    inputs: MapOptions = MAPS,
    partial: bool = False,
    test: str | None = None,
    reference: str | None = None,
    permutations: int = 5000,
    alpha: float = 0.05,
    seed: int = 0,
    force: bool = False,
) -> None:
    """Correlate regions or columns across the subjects.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for edges.csv, nodes.csv, the matrices in results.csv, and stats.json.
    partial
        Hold all other nodes fixed.
    test
        A column of two groups, whose networks are compared.
    reference
        The group that others are compared with. By default one named like control.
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
    found = dj.stats.correlation_network(
        subjects,
        partial=partial,
        test=test,
        reference=reference,
        permutations=permutations,
        alpha=alpha,
        seed=seed,
        **inputs.arguments(),
    )
    finish(found, output, force)


def tracts(
    subjects: Path,
    /,
    *,
    output: Folder,
    test: str,
    tracts: str = "tracts",
    maps: str | None = None,
    pairs: str | None = None,
    covariates: Names = None,
    categorical: Names = None,
    reference: str | None = None,
    matchings: int = 10,
    cluster_size: float = 200,
    sigma: float = 7.07,
    neighbours: int = 3,
    permutations: int = 5000,
    alpha: float = 0.05,
    seed: int = 0,
    force: bool = False,
) -> None:
    """Match the subjects' tracts, and compare a measure in each cluster.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for the maps, the tables and stats.json.
    test
        The column to test.
    tracts
        The column of streamline files, each in the space of its subject's map.
    maps
        The column of images, if there are several, or a path with {subject} in it.
    pairs
        A column of matched pairs. It adds the Kolmogorov-Smirnov votes and their consistency.
    covariates
        Columns to adjust for.
    categorical
        Columns whose numbers are names, such as site.
    reference
        The group that others are compared with. By default one named like control.
    matchings
        How many matchings to pool.
    cluster_size
        Voxels of 2 mm in a cluster.
    sigma
        The width in mm of the weights around a cluster's centre.
    neighbours
        The clusters that predict a cluster's vote.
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
    found = dj.stats.tract_clusters(
        subjects,
        test,
        tracts=tracts,
        maps=maps,
        pairs=pairs,
        covariates=names(covariates),
        categorical=names(categorical),
        reference=reference,
        matchings=matchings,
        cluster_size=cluster_size,
        sigma=sigma,
        neighbours=neighbours,
        permutations=permutations,
        alpha=alpha,
        seed=seed,
    )
    finish(found, output, force)


def response(
    runs: list[Path],
    /,
    *,
    output: Folder,
    events: list[Path],
    tr: float,
    duration: float | None = None,
    length: float = 25.0,
    drift: int = 3,
    mask: Path | None = None,
    regions: Path | None = None,
    percent: bool = False,
    alpha: float = 0.05,
    force: bool = False,
) -> None:
    """Estimate the response function of diffusion fMRI over several runs.

    Parameters
    ----------
    runs
        The 4-D images, on one grid.
    output
        The folder for the maps, the tables and stats.json.
    events
        A table with the columns onset and duration, in seconds. Give it once, or once for each run.
    tr
        The seconds between volumes.
    duration
        The seconds that each stimulus lasts, in place of the table's.
    length
        The seconds after which the response is over.
    drift
        The degree of each run's baseline.
    mask
        The voxels to fit.
    regions
        A label image. Each region's mean signal is fitted.
    percent
        Give the response in percent of each run's mean.
    alpha
        The level of significance.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.response_function(
        runs,
        events,
        tr=tr,
        duration=duration,
        length=length,
        drift=drift,
        mask=mask,
        regions=regions,
        percent=percent,
        alpha=alpha,
    )
    finish(found, output, force)
