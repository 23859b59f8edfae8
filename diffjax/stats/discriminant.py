"""The algebra of PCA/LDA and of the kernel Fisher discriminant, for two classes.

Everything follows from the inner products between subjects, so a fold costs nothing per voxel. It
runs on the host in float64, which the wide-kernel limit needs. `y` is true for the second class.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, stats

from diffjax.core.errors import InputError

Labels = Bool[np.ndarray, " subject"]
Gram = Float[np.ndarray, "subject subject"]
Split = tuple[Int[np.ndarray, " train"], Int[np.ndarray, " test"]]


def gram_of(x: Float[np.ndarray, "subject feature"]) -> Gram:
    """Inner products about the mean. That only spares rounding: each fold is centred anew."""
    centred = x - x.mean(0)
    return centred @ centred.T


class Components(NamedTuple):
    """Principal components by falling variance. A subject's score is u √λ."""

    values: Float[np.ndarray, " component"]
    vectors: Float[np.ndarray, "subject component"]

    @classmethod
    def of(cls, gram: Gram) -> "Components":
        centred = gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean()
        values, vectors = np.linalg.eigh(centred)
        kept = np.flatnonzero(values > 1e-11 * np.abs(gram).max())[::-1]
        return cls(values[kept], vectors[:, kept])

    def first(self, count: int) -> "Components":
        return Components(self.values[:count], self.vectors[:, :count])


def held_out(gram: Gram, split: Split) -> tuple[Components, Float[np.ndarray, "test component"]]:
    """The training subjects' components, and the test subjects' u in them."""
    train, test = split
    own = gram[np.ix_(train, train)]
    found = Components.of(own)
    return found, (gram[np.ix_(test, train)] - own.mean(0)) @ found.vectors / found.values


def contrast(y: Labels) -> Float[np.ndarray, " subject"]:
    """The weights that give the second class's mean less the first's."""
    return np.where(y, 1 / y.sum(), -1 / (~y).sum())


def midpoint(scores: Float[np.ndarray, " subject"], y: Labels) -> float:
    """The offset that puts 0 midway between the classes' means."""
    return -float(scores[y].mean() + scores[~y].mean()) / 2


def lda(x: Float[np.ndarray, "subject feature"], y: Labels, count: int) -> tuple[np.ndarray, float]:
    """Weights a = P S⁻¹ (m₁ − m₀) on the first components P, and the offset of the midpoint.

    The scatter within classes is the total less a term of rank one, so its inverse turns the
    difference of means the same way as the total's, which is diagonal.
    """
    values, vectors = Components.of(gram_of(x)).first(count)
    change = contrast(y) @ vectors
    within = max(1 - y.sum() * (~y).sum() / len(y) * change @ change, 1e-12)
    weights = (vectors @ (change / values)) @ (x - x.mean(0)) * max(len(y) - 2, 1) / within
    return weights, midpoint(x @ weights, y)


def lda_terms(gram: Gram, y: Labels, split: Split) -> Float[np.ndarray, "test component"]:
    """What each component adds to the test subjects' scores, up to a positive factor."""
    found, tested = held_out(gram, split)
    weights = contrast(y[split[0]])
    return (tested - np.abs(weights) @ found.vectors / 2) * (weights @ found.vectors)


def component_errors(
    gram: Gram, y: Labels, splits: list[Split], backward: bool = False
) -> Float[np.ndarray, " count"]:
    """The balanced error with 1, 2, ... leading components, or trailing ones."""
    terms = [lda_terms(gram, y, split) for split in splits]
    most = min(min(len(train) for train, _ in splits) - 2, *(part.shape[1] for part in terms))
    scores = [np.cumsum(part[:, ::-1] if backward else part, 1)[:, :most] for part in terms]
    return pooled_error(y, splits, scores)


def kernel_matrix(a: np.ndarray, b: np.ndarray, width: float | None) -> np.ndarray:
    """a·b, or exp(−|a − b|²/c) less 1, which keeps its digits when c is large."""
    if width is None:
        return a @ b.T
    return np.expm1(-((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T) / width)


def kernel_fisher(kernel: Gram, y: Labels, ridge: float) -> tuple[np.ndarray, float]:
    """α = (N + μI)⁻¹ (M₁ − M₀) with μ = ridge · mean diag N, and the offset of the midpoint.

    The features are centred, so Σα = 0. Otherwise a wide kernel would keep a term in |y|², and
    would not tend to LDA.
    """
    centred = kernel - kernel.mean(0)
    means = centred[:, ~y].mean(1), centred[:, y].mean(1)
    within = centred - np.where(y, means[1][:, None], means[0][:, None])
    scatter = within @ within.T
    damping = ridge * max(np.trace(scatter), 1e-9 * np.sum(centred**2), 1e-300) / len(y)
    alpha = linalg.cho_solve(
        linalg.cho_factor(scatter + damping * np.eye(len(y))), means[1] - means[0]
    )
    alpha = (alpha - alpha.mean()) * max(len(y) - 2, 1)
    return alpha, midpoint(alpha @ kernel, y)


def pair_errors(x: np.ndarray, y: Labels) -> tuple[Int[np.ndarray, "pair 2"], np.ndarray]:
    """Every pair of features, and the leave-one-out error of Fisher's discriminant on it."""
    first, second = np.triu_indices(x.shape[1], 1)
    x = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)
    means, sizes = np.array([x[~y].mean(0), x[y].mean(0)]), np.array([(~y).sum(), y.sum()])
    own = x - means[y * 1]
    others = np.maximum(sizes[y * 1] - 1, 1)[:, None]
    # Without a subject, its class's mean moves, and the scatter loses a term of rank one.
    change = means[1] - means[0] - np.where(y, 1, -1)[:, None] * own / others
    offset = x - means.mean(0) + own / (2 * others)
    scatter, lost = own.T @ own + 1e-9 * np.eye(x.shape[1]), own * np.sqrt(1 + 1 / others)
    a, b, c = (
        scatter[i, j] - lost[:, i] * lost[:, j]
        for i, j in ((first, first), (first, second), (second, second))
    )
    scores = offset[:, first] * (c * change[:, first] - b * change[:, second])
    scores += offset[:, second] * (a * change[:, second] - b * change[:, first])
    return np.stack([first, second], 1), balanced_error(y, scores)


def balanced_error(y: Labels, scores: Float[np.ndarray, "subject *way"]) -> np.ndarray:
    """The mean of the two classes' error rates, so that any guess scores ½."""
    return ((scores[y] <= 0).mean(0) + (scores[~y] > 0).mean(0)) / 2


def pooled_error(y: Labels, splits: list[Split], scores: list[np.ndarray]) -> np.ndarray:
    return balanced_error(y[np.concatenate([test for _, test in splits])], np.concatenate(scores))


def error_interval(error: float, y: Labels) -> tuple[float, float]:
    """Clopper and Pearson's 95% limits. A balanced error is worth 4 n₀ n₁ / n trials."""
    trials = 4 * y.sum() * (~y).sum() / len(y)
    wrong, right = error * trials, (1 - error) * trials
    low = stats.beta.ppf(0.025, wrong, right + 1) if wrong > 0 else 0
    return float(low), float(stats.beta.ppf(0.975, wrong + 1, right) if right > 0 else 1)


def partitions(
    y: Labels, folds: int, repeats: int, rng: np.random.Generator
) -> Iterator[list[Split]]:
    """Folds that share out each class evenly. As many as subjects leave one out at a time."""
    if min(y.sum(), (~y).sum()) < 2:
        raise InputError("cross-validation needs two or more subjects in each class")
    for _ in range(1 if folds >= len(y) else repeats):
        fold = np.argsort(np.lexsort((rng.random(len(y)), y))) % folds
        yield [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
