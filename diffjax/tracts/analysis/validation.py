"""How well a bundle classifier labels a subject that it was not trained on."""

from collections.abc import Mapping, Sequence
from typing import Any

from diffjax.core.errors import InputError
from diffjax.core.streamlines import Streamlines
from diffjax.io.files import is_path
from diffjax.tracts.analysis.labelling import BundleScores, train_classifier


def leave_one_out(
    subjects: Sequence[Any], *, points: int = 20, align: bool = True, seed: int = 0
) -> list[BundleScores]:
    """Each subject's scores under a tree that `train_classifier` grows on all the others."""
    if is_path(subjects) or isinstance(subjects, Mapping | Streamlines) or len(subjects) < 2:
        raise InputError("leave-one-out validation needs two subjects or more")
    scores = []
    for k, subject in enumerate(subjects):
        others = [*subjects[:k], *subjects[k + 1 :]]
        tree = train_classifier(others, points=points, align=align, seed=seed)
        scores.append(tree.score(subject, align=align, seed=seed))
    return scores
