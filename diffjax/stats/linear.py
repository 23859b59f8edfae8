"""Linear models at every voxel or region, with permutation inference.

With the tested columns and the data both made orthogonal to the covariates and orthonormal, t, F,
Hotelling's T² and the rank tests all rise with the length of their product. So a permutation is
one row of a matrix product, however many covariates there are. What is permuted is the tested
variable less its fit to the covariates: Smith's method in Winkler and others, "Permutation
inference for the general linear model" (2014). It is exact without covariates.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from diffjax.core.checks import check_levels, check_whole
from diffjax.core.errors import InputError, listing
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths import inference
from diffjax.core.maths.numerics import float_dtype
from diffjax.io.csv import column_key
from diffjax.io.subjects import Subjects
from diffjax.stats import design, relabel
from diffjax.stats.clusters import Neighbours
from diffjax.stats.null_kernel import correlation
from diffjax.stats.permutation import cluster_report, permute
from diffjax.stats.result import Result, Table, alert
from diffjax.stats.sample import Sample, as_list, gather

_AT_ONCE = 2**12


class Hypothesis(NamedTuple):
    """What is tested, given what. With no `blocks`, all subjects are exchangeable."""

    tested: design.Variable
    covariates: Float[np.ndarray, "subject covariate"]
    blocks: np.ndarray | None
    of_the_mean: bool = False

    def nuisance(self) -> Float[np.ndarray, "subject rank"]:
        centred = self.covariates - self.covariates.mean(0)
        if self.of_the_mean:
            return design.span(centred)
        blocks = np.zeros(len(centred), int) if self.blocks is None else self.blocks
        return design.span(np.eye(blocks.max() + 1)[blocks], centred)


def linear_model(
    subjects: Any,
    test: str | None,
    *,
    covariates: str | Sequence[str] = (),
    maps: Any = None,
    mask: Any = None,
    regions: Any = None,
    fwhm: float = 0.0,
    pairs: str | None = None,
    reference: str | None = None,
    categorical: str | Sequence[str] = (),
    rank: bool = False,
    permutations: int = 5000,
    cluster_p: float | None = 0.001,
    connectivity: int = 26,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Test one variable at every place, given the covariates. All p-values are two-sided.

    Two groups or a number give t, more groups F, and maps with several volumes Hotelling's T² (or
    Pillai's trace, for more groups). The maps are that statistic, `effect`, `r`, `p`, `p_fdr`, and
    by permutation `p_perm`, `p_fwe` (maximum statistic) and `p_cluster` (cluster size).

    Args:
        subjects: A CSV or TSV file, or columns by name.
        test: The column to test. None tests whether the mean is 0, by changing signs.
        maps: A column of images, by default the only one; a path such as "fits/{subject}/fa.nii";
            several of those, to be tested jointly; columns of numbers, in which * stands for any
            text; one 4-D image with a volume for each row; or an array with the subjects first,
            alone or as (array, affine).
        mask: An image, or a column of each subject's own, of which the common voxels are used. By
            default, files are tested where none is 0, and an array everywhere.
        regions: A label image, or a column of them. Each region's mean is tested, taken within the
            subject's mask, or within the voxels that the masks of a pair share.
        fwhm: Smooth each map within its mask by this many mm.
        pairs: A column of matched sets. Subjects are compared and permuted only within a set.
        reference: The level that the others are compared with. By default one that is named like
            "control", or else the first in order.
        categorical: Columns whose numbers are names, such as site.
        rank: Test ranks: Mann-Whitney, Kruskal-Wallis, Spearman, Wilcoxon or Friedman.
        permutations: Including the true labelling. If no more exist, all are used. 0 for none.
        cluster_p: The uncorrected p that forms clusters, each of one sign. None for no clusters.
        connectivity: The neighbours of a voxel: 6, 18 or 26.
        alpha: The level for the summary and for warnings.
    """
    check_whole("permutations", permutations, 0)
    check_levels(alpha=alpha, cluster_p=cluster_p)
    covariates = as_list(covariates)
    table = Subjects(subjects, test if pairs else None)
    if pairs and table.column and column_key(pairs) != column_key(table.column):
        table = Subjects(subjects)
    if test is None:
        if pairs:
            raise InputError("pairs need a variable to test, which differs within them")
        tested = design.Variable(["mean"], np.ones((len(table), 1)), [], "the mean")
    else:
        tested = design.variable(table, test, categorical, reference)
    names, columns = design.covariate_columns(table, covariates, categorical)
    question = Hypothesis(tested, columns, table.levels(pairs)[0] if pairs else None, test is None)
    check_question(question, [*covariates, *as_list(pairs)])

    sample = gather(table, maps, mask, regions, fwhm, question.blocks, progress=progress)
    options: dict[str, Any] = {"rank": rank, "permutations": permutations, "seed": seed}
    options |= {"cluster_p": cluster_p, "connectivity": connectivity, "alpha": alpha}
    result = answer(question, sample, progress=progress, **options)
    matrix = np.hstack([tested.columns, columns])
    result.tables["design"] = design.design_table(table, tested.names + names, matrix)
    result.record.update(test=test, covariates=covariates, pairs=pairs, fwhm=fwhm)
    return result


def check_question(question: Hypothesis, given: Sequence[str]) -> None:
    nuisance, tested = question.nuisance(), question.tested
    subjects, terms = len(nuisance), nuisance.shape[1] + len(tested.names)
    if subjects <= terms:
        raise InputError(f"a model of {terms} terms needs more subjects than {subjects}")
    if design.span(nuisance, tested.columns).shape[1] < terms:
        cause = f"it follows from {listing(given)}" if given else "it does not vary"
        raise InputError(f"{listing(tested.names)} cannot be tested: {cause}")


@one_blas_thread
def answer(
    question: Hypothesis,
    sample: Sample,
    *,
    permutations: int,
    alpha: float,
    seed: int,
    progress: bool,
    rank: bool = False,
    cluster_p: float | None = None,
    connectivity: int = 26,
) -> Result:
    """`linear_model`, once everything is read."""
    notes, values, meaning = list(sample.notes), sample.values, question.tested.meaning
    sizes = question.tested.columns.sum(0)
    levels = zip(question.tested.levels, [len(values) - sizes.sum(), *sizes])
    if alone := [level for level, size in levels if size == 1]:
        alert(notes, f"Only one subject is {listing(alone)}: is that a slip in the table?")
    simple = None
    if rank:
        question, ranks, simple = _ranked(question, sample.scalars())
        values = ranks[..., None]
    nuisance = question.nuisance()
    tested = design.without(nuisance, question.tested.columns)
    k, m = tested.shape[1], values.shape[2]
    dof = len(values) - nuisance.shape[1] - k
    if dof < m:
        raise InputError(f"a joint test of {m} volumes needs {m - dof} more subjects")
    units, effect, explained, left, kept = _project(values, nuisance, tested)
    if not kept.any():
        raise InputError("the values do not vary among the subjects")
    if not kept.all():
        notes.append(f"{np.sum(~kept):,} {sample.unit} that do not vary were left out.")
    observed = np.sqrt(explained) * (np.sign(effect[:, 0]) if k == m == 1 else 1)

    name, maps, freedom = _classical(observed, left, k, m, dof)
    if simple is not None:
        name, maps = _rank_test(simple, observed, k, dof, kept)
    maps["p_fdr"] = inference.fdr(maps["p"])
    if not rank:
        maps["effect"] = effect[:, 0] if k == m == 1 else effect
    if k == m == 1:
        maps["r"] = observed

    space, threshold, neighbours, null = sample.space.within(kept), None, None, None
    if space.mask is not None and cluster_p is not None:
        share = stats.beta.isf(cluster_p, freedom[0] / 2, freedom[1] / 2)
        threshold, neighbours = np.sqrt(min(k, m) * share), Neighbours(space.mask, connectivity)
    tables: dict[str, Table] = {}
    record = {"statistic": name, "meaning": meaning, "subjects": len(values), "dof": freedom}
    record |= {"rank": rank, "alpha": alpha, "seed": seed, "permutations": 0}
    least, exact = 0.0 if simple is None else simple.least, True
    if permutations:
        bases, complete = _bases(question, permutations, seed)
        label = "Permuting" if progress else None
        clusters: dict[str, Any] = {"threshold": threshold, "neighbours": neighbours}
        null = permute(correlation, bases, units, observed, label=label, **clusters)
        maps |= {"p_perm": null.p, "p_fwe": null.p_fwe}
        tables["null"] = {"permutation": np.arange(len(bases)), "greatest_r": null.maxima}
        record |= {"permutations": len(bases), "exhaustive": complete}
        if question.covariates.size:  # which add orders, but no evidence
            plain = question._replace(covariates=question.covariates[:, :0])
            bases, complete = _bases(plain, permutations, seed)
        same = np.mean(np.sum((bases @ bases[0].T) ** 2, (1, 2)) > k - 1e-9)
        least, exact = max((least, exact), (float(same), complete))
    relabel.warn_if_out_of_reach(notes, least, alpha, exact)
    if neighbours is not None:
        labels = neighbours.label(np.where(np.abs(observed) > threshold, observed, 0))
        more, tables["clusters"] = cluster_report(space, labels, maps[name], null)
        maps |= more
        record |= {"cluster_p": cluster_p, "connectivity": connectivity}
        if null is not None:
            tables["null"]["largest_cluster"] = null.largest

    ways = {"p": "uncorrected", "p_fdr": "by FDR", "p_fwe": "by the maximum statistic"}
    ways["p_cluster"] = "by cluster size"
    counts = (f"{np.sum(maps[p] <= alpha):,} {way}" for p, way in ways.items() if p in maps)
    summary = (
        f"{name} of {meaning} in {kept.sum():,} {sample.unit}, with {record['permutations']:,} "
        f"permutations.\nAt p ≤ {alpha:g}: {', '.join(counts)}."
    )
    maps = sample.space.spread(maps, kept)
    return Result("linear model", maps, tables, record, tuple(notes), space, summary)


def _project(values: np.ndarray, nuisance: np.ndarray, tested: np.ndarray) -> tuple[Any, ...]:
    """Orthonormal residuals (component, subject, place), the slopes, Pillai's trace, what it falls
    short of its most, and the places that vary."""
    basis, inverse = design.span(tested), np.linalg.pinv(tested)
    parts = []
    for start in range(0, values.shape[1], _AT_ONCE):
        some = values[:, start : start + _AT_ONCE]
        rest = design.without(nuisance, some.astype(np.float64))
        kept = np.asarray(design.varies(rest, some).all(-1))
        units = rest / np.where(kept[:, None], np.linalg.norm(rest, axis=0), 1)
        for one in range(1, units.shape[2]):  # Gram-Schmidt
            before, own = units[..., :one], units[..., one]
            own -= np.einsum("spm,pm->sp", before, np.einsum("spm,sp->pm", before, own))
            kept &= (size := np.linalg.norm(own, axis=0)) > 1e-5
            own /= np.maximum(size, 1e-5)
        explained = np.sum(np.tensordot(basis.T, units, 1) ** 2, (0, 2))
        effect = np.tensordot(inverse, rest, 1).transpose(1, 0, 2).reshape(len(kept), -1)
        units = units.transpose(2, 0, 1).astype(float_dtype())
        parts.append((units[..., kept], effect[kept], explained[kept], kept))
    all_units, *others = zip(*parts)
    effect, explained, kept = map(np.concatenate, others)
    left = np.maximum(min(tested.shape[1], values.shape[2]) - explained, 1e-15)
    return np.concatenate(all_units, -1), effect, explained, left, kept


def _classical(
    observed: np.ndarray, left: np.ndarray, k: int, m: int, dof: int
) -> tuple[str, dict[str, np.ndarray], tuple[int, int]]:
    """F from Pillai's trace V is V / (min(k, m) − V) · df₂/df₁. It is exact if k or m is 1."""
    freedom = k * m, min(k, m) * (dof - m + min(k, m))
    ratio = observed**2 / left
    f = ratio * freedom[1] / freedom[0]
    if m == 1:
        name, value = ("t", np.sign(observed) * np.sqrt(f)) if k == 1 else ("f", f)
    else:
        name, value = ("t2", ratio * dof) if k == 1 else ("pillai", observed**2)
    return name, {name: value, "p": stats.f.sf(f, *freedom)}, freedom


class _Simple(NamedTuple):
    """A rank test without covariates: its own p, if it has one, and the least that this can be."""

    p: np.ndarray | None = None
    least: float = 0.0


def _ranked(
    question: Hypothesis, values: np.ndarray
) -> tuple[Hypothesis, np.ndarray, _Simple | None]:
    tested, blocks = question.tested, question.blocks
    plain, column = not question.covariates.size, tested.columns[:, 0]
    upper = column == column.max()
    binary = len(tested.names) == 1 and len(np.unique(column)) == 2
    if plain and binary and blocks is not None:
        high, low = (np.flatnonzero(side)[np.argsort(blocks[side])] for side in (upper, ~upper))
        if blocks[high].tolist() == blocks[low].tolist() == list(range(blocks.max() + 1)):
            ones = tested._replace(columns=np.ones((len(high), 1)))
            question = Hypothesis(ones, np.zeros((len(high), 0)), None, True)
            values = values[high].astype(np.float64) - values[low]
    if question.of_the_mean:
        # Zeros take the lowest ranks, and are then dropped.
        ranks = np.sign(values) * (stats.rankdata(np.abs(values), axis=0) - (values == 0).sum(0))
        p = inference.wilcoxon(values, np.zeros(values.shape)).p
        least = inference.smallest_p("wilcoxon", len(values), len(values))
        return question, ranks, _Simple(p, least) if plain else None

    ranks = np.zeros(values.shape)
    for block in [True] if blocks is None else np.unique(blocks):
        rows = slice(None) if blocks is None else blocks == block
        ranks[rows] = stats.rankdata(values[rows], axis=0)
    if not tested.levels:
        tested = tested._replace(columns=stats.rankdata(tested.columns, axis=0))
    if not plain:
        return Hypothesis(tested, stats.rankdata(question.covariates, axis=0), blocks), ranks, None
    simple = _Simple() if tested.levels else None
    if binary and blocks is None:
        least = inference.smallest_p("mann-whitney", upper.sum(), (~upper).sum())
        simple = _Simple(inference.mann_whitney(values[upper], values[~upper]).p, least)
    return question._replace(tested=tested), ranks, simple


def _rank_test(
    simple: _Simple, observed: np.ndarray, k: int, dof: int, kept: np.ndarray
) -> tuple[str, dict[str, np.ndarray]]:
    """z, or the H of Kruskal and Wallis or of Friedman. Both allow for ties."""
    h = (dof + k) * observed**2
    p = stats.chi2.sf(h, k) if simple.p is None else simple.p[kept]
    name, value = ("z", np.sign(observed) * np.sqrt(h)) if k == 1 else ("h", h)
    return name, {name: value, "p": p}


def _bases(question: Hypothesis, most: int, seed: int) -> tuple[np.ndarray, bool]:
    """Orthonormal rows (draw, k, subject) for each relabelling, and whether those are all."""
    nuisance = question.nuisance()
    tested = design.without(nuisance, question.tested.columns)
    if question.of_the_mean:
        signs, exact = relabel.flips(len(tested), most, seed)
        draws = signs[..., None] * design.span(tested)
    else:
        draws, exact = relabel.shuffles(design.span(tested), question.blocks, most, seed)
    draws = design.without(nuisance, draws.transpose(1, 0, 2)).transpose(1, 0, 2)
    vectors, sizes, _ = np.linalg.svd(draws, full_matrices=False)
    # A relabelling that happens to equal a covariate explains nothing.
    return (vectors * (sizes > 1e-8)[:, None]).mT, exact
