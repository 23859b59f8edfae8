"""What the estimators share: the interface of scikit-learn, and the folds inside a fit."""

from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from diffjax.core.checks import check_whole
from diffjax.core.errors import InputError
from diffjax.core.execution import one_blas_thread
from diffjax.stats import discriminant
from diffjax.stats.discriminant import Labels, Split

Auto = Literal["auto"]
Scores = Float[np.ndarray, " subject"]

FOLDS = 5


class TwoGroups(ClassifierMixin, BaseEstimator):
    random_state: int | None

    @one_blas_thread
    def fit(self, X: Any, y: Any) -> Self:
        """Learn from features (subject, feature) and each subject's class."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise InputError(
                f"Only binary classification is supported: y has {codes.max() + 1} class(es)"
            )
        self._learn(X, codes == 1)
        return self

    def decision_function(self, X: Any) -> Scores:
        check_is_fitted(self)
        return self._scores(validate_data(self, X, dtype=np.float64, reset=False))

    def predict(self, X: Any) -> np.ndarray:
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        raise NotImplementedError

    def _scores(self, x: np.ndarray) -> Scores:
        return x @ self.coef_[0] + self.intercept_[0]

    def _keep(self, kept: np.ndarray, weights: np.ndarray, offset: float) -> None:
        self.coef_, self.intercept_ = np.zeros((1, self.n_features_in_)), np.array([offset])
        self.support_ = np.zeros(self.n_features_in_, bool)
        self.coef_[0, kept], self.support_[kept] = weights, True

    def _splits(self, y: Labels, repeats: int) -> list[Split]:
        rng = np.random.default_rng(self.random_state)
        return [s for folds in discriminant.partitions(y, FOLDS, repeats, rng) for s in folds]

    def _count(self, x: np.ndarray, y: Labels, components: int | Auto) -> int:
        """The components as asked, or the fewest with the least error."""
        if components == "auto":
            errors = discriminant.component_errors(discriminant.gram_of(x), y, self._splits(y, 3))
            return 1 + int(errors.argmin()) if len(errors) else 1
        check_whole("components", components, 1)
        if min(components, x.shape[1]) > len(y) - 2:
            raise InputError(
                f"{len(y)} training subjects allow {len(y) - 2} components, not {components}: "
                "with more, the scatter within the classes is singular"
            )
        return components

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
