"""How much of a map's variation is inherited.

Lee and others, "Gene effects mapped using fractional and geodesic anisotropy in diffusion tensor
images of 92 monozygotic and dizygotic twins" (2008); Chiang and others, "Brain fiber architecture,
genetics, and intelligence" (2008).
"""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from diffjax.core.checks import check_levels, check_whole, choose
from diffjax.core.errors import InputError
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths import inference
from diffjax.core.maths.numerics import float_dtype
from diffjax.io.subjects import Subjects
from diffjax.stats import design, relabel, twin_kernels, variance
from diffjax.stats.permutation import permute, tail
from diffjax.stats.result import Result, alert
from diffjax.stats.sample import as_list, gather
from diffjax.stats.twin_kernels import MODELS

Pairs = Float[np.ndarray, "pair 2 place"]
Maps = dict[str, np.ndarray]

# A χ² is a sum of float32 terms, each weighted by a number of pairs.
_SLACK = 1e-3


@one_blas_thread
def twin_model(
    subjects: Any,
    *,
    pairs: str = "pair",
    zygosity: str = "zygosity",
    covariates: str | Sequence[str] = (),
    maps: Any = None,
    mask: Any = None,
    regions: Any = None,
    fwhm: float = 0.0,
    categorical: str | Sequence[str] = (),
    tanh: bool = False,
    goodness: Literal["mixture", "chi2", "bootstrap", "permutation"] = "mixture",
    permutations: int = 2000,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Twin correlations and ACE models at every place. The inputs are those of `linear_model`.

    The maps are `icc_mz`, `icc_dz` and Falconer's `h2` = 2 (icc_mz − icc_dz); the ACE model's `a2`,
    `c2`, `e2`, `variance`, `chi2` and `aic`; `p_a` and `p_c`, for leaving A or C out; each model's
    `p_fit_*`; and `model`, the one with the greatest of those if that is above `alpha`: 1 E, 2 CE,
    3 AE, 4 ACE. Permutations add `_perm` and `_fwe` to `p_a`, by shuffling zygosity, and to
    `p_icc_*`, by pairing the subjects anew. The first twin is the one listed first.

    Args:
        pairs, zygosity: The columns that name each subject's pair, and say MZ or DZ.
        covariates: Regressed out first.
        tanh: Analyse tanh of the values, which turns GA into tGA.
        goodness: Where `p_fit_*` comes from. "mixture" is the mixture of χ² laws that holds where A
            and C are 0, and is on the safe side elsewhere; "chi2" is Lee's plain χ². The others
            make the data fit the model by `bollen_stine`, and then draw pairs with replacement or,
            as Chiang does, shuffle their zygosity. All but the first reject too often.
    """
    check_whole("permutations", permutations, 0)
    choose("goodness", goodness, ("mixture", "chi2", "bootstrap", "permutation"))
    if (resampled := goodness in ("bootstrap", "permutation")) and not permutations:
        raise InputError(f"goodness by {goodness} needs permutations")
    check_levels(alpha=alpha)
    table = Subjects(subjects)
    rows = design.pair_rows(table, pairs)
    identical = _identical(table, zygosity, rows)
    given = design.covariate_columns(table, covariates, categorical)[1]
    sample = gather(table, maps, mask, regions, fwhm, table.levels(pairs)[0], progress=progress)
    values, notes = sample.scalars(), list(sample.notes)
    values = np.tanh(values) if tanh else values
    left, kept, _ = design.residuals(values, given)
    for group in (identical, ~identical):
        kept &= design.varies(np.diff(values[rows[group]], axis=1)[:, 0], values)
    if not kept.any():
        raise InputError("the values do not vary within the pairs")
    if not kept.all():
        notes.append(f"{np.sum(~kept):,} {sample.unit} that do not vary in pairs were left out.")
    left = left[:, kept][rows]
    groups = {"mz": left[identical], "dz": left[~identical]}
    sizes = len(groups["mz"]), len(groups["dz"])

    found: Maps = {}
    for name, own in groups.items():
        found[f"icc_{name}"], found[f"p_icc_{name}"] = variance.intraclass_correlation(own)
    found["h2"] = 2 * (found["icc_mz"] - found["icc_dz"])
    mz, dz = map(variance.covariance_of, groups.values())
    fits = variance.fit_ace(mz, dz, sizes)
    found |= {
        name: getattr(fits["ace"], name) for name in ("a2", "c2", "e2", "variance", "chi2", "aic")
    }
    gains = {"a": fits["ce"].chi2 - fits["ace"].chi2, "c": fits["ae"].chi2 - fits["ace"].chi2}
    for name, gain in gains.items():
        # A variance of 0 lies on the boundary, so half of the null is at 0.
        found[f"p_{name}"] = np.where(
            gain > _SLACK, stats.chi2.sf(gain * variance.bartlett(sizes), 1) / 2, 1
        )
        found[f"p_{name}_fdr"] = inference.fdr(found[f"p_{name}"])

    record = {"mz_pairs": sizes[0], "dz_pairs": sizes[1], "covariates": as_list(covariates)}
    record |= {"fwhm": fwhm, "tanh": tanh, "goodness": goodness, "permutations": permutations}
    record |= {"alpha": alpha, "seed": seed, "models": ["none", *MODELS]}
    weights, rng = np.repeat(sizes, 2) - 1.0, relabel.generator(seed)
    if permutations:
        shuffled = relabel.shuffles(np.repeat([0.0, 1.0], sizes), None, permutations, seed)
        relabel.warn_if_out_of_reach(notes, 1 / len(shuffled.values), alpha, shuffled.exact)
        counts = np.stack([1 - shuffled.values, shuffled.values], axis=1)
        data, label = _turned(list(groups.values())), "Zygosity" if progress else None
        options: dict[str, Any] = {"constants": weights, "slack": _SLACK, "label": label}
        null = permute(twin_kernels.genetic_gain, counts, data, gains["a"], **options)
        found |= {"p_a_perm": null.p, "p_a_fwe": null.p_fwe}
        for name, own in groups.items():
            ways = math.prod(range(1, 2 * len(own), 2))
            relabel.warn_if_out_of_reach(notes, 1 / ways, alpha, True)
            null = _pair_anew(
                own, permutations, alpha, rng, f"{name.upper()} pairs" if progress else None
            )
            found |= {f"p_icc_{name}_perm": null.p, f"p_icc_{name}_fwe": null.p_fwe}
            record[f"p_icc_{name}_count"] = float(tail(null.extent, null.extent[0]))
        if goodness == "bootstrap":
            counts = np.zeros((permutations, 2, sum(sizes)))
            for k, part in enumerate(np.split(counts, [sizes[0]], axis=2)):
                part[:, k] = rng.multinomial(
                    sizes[k], np.full(sizes[k], 1 / sizes[k]), permutations
                )
        elif goodness == "permutation":
            alert(notes, "Shuffled zygosity rejects true models far too often.")
    for name, fit in fits.items():
        safe = variance.mixture_p(name, fit.chi2, sizes)
        found[f"p_fit_{name}"] = safe if goodness == "mixture" else fit.p
        if resampled:
            covariances = fit.covariance(1), fit.covariance(0.5)
            data = _turned(list(map(variance.bollen_stine, groups.values(), covariances)))
            options |= {"constants": (name, weights), "label": label and f"{name.upper()} model"}
            found[f"p_fit_{name}"] = permute(
                twin_kernels.goodness, counts, data, fit.chi2, **options
            ).p
    every = np.array([found[f"p_fit_{name}"] for name in MODELS])
    found["model"] = np.where(every.max(0) > alpha, 1 + every.argmax(0), 0)

    means = ", ".join(
        f"{name} {found[name].mean():.2f}" for name in ("icc_mz", "icc_dz", "a2", "c2", "e2")
    )
    summary = (
        f"{sizes[0]} MZ and {sizes[1]} DZ pairs in {kept.sum():,} {sample.unit}. Means: {means}.\n"
        f"A is needed in {np.sum(found['p_a_fdr'] <= alpha):,} at FDR ≤ {alpha:g}."
    )
    found, space = sample.space.spread(found, kept), sample.space.within(kept)
    return Result("twins", found, {}, record, tuple(notes), space, summary)


def _identical(table: Subjects, column: str, rows: np.ndarray) -> Bool[np.ndarray, " pair"]:
    kinds = []
    for name, cell in zip(table.names, table.text(column)):
        if not (kind := re.match(r"(mz|mono|ident)|dz|dos|di[-zsc]|frat|non", cell, re.I)):
            raise InputError(f"{table.path}: {column} of {name} is {cell!r}; write MZ or DZ")
        kinds.append(bool(kind[1]))
    first, second = np.array(kinds)[rows].T
    for a, b in rows[first != second]:
        raise InputError(
            f"{table.names[a]} and {table.names[b]} are a pair, but differ in {column}"
        )
    if min(first.sum(), (~first).sum()) < 3:
        raise InputError(
            f"three pairs of each kind are needed, not {first.sum()} MZ and {(~first).sum()} DZ"
        )
    return first


def _turned(groups: list[Pairs]) -> Float[np.ndarray, "2 pair place"]:
    """Sums and differences, of unit variance in all."""
    first, second = np.concatenate(groups).transpose(1, 0, 2)
    both = np.array([first + second, first - second])
    return (both / np.sqrt(np.mean(both**2, (0, 1)))).astype(float_dtype())


def _pair_anew(pairs: Pairs, draws: int, alpha: float, rng: np.random.Generator, label: Any) -> Any:
    size, units = len(pairs), pairs.reshape(-1, pairs.shape[2]) - pairs.mean((0, 1))
    units /= np.linalg.norm(units, axis=0)
    partners = np.argsort(rng.random((draws, 2 * size))).reshape(draws, size, 2).astype(np.int32)
    observed = 1 + 2 * np.sum(units[::2] * units[1::2], 0)
    threshold = 2 * stats.beta.isf(alpha, (size - 1) / 2, size / 2)
    data = units.astype(float_dtype())
    return permute(
        twin_kernels.resemblance, partners, data, observed, threshold=threshold, label=label
    )
