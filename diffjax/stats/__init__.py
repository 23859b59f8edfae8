"""Group studies: from a table of subjects and their aligned maps to what differs between them.

Start with linear.py; sample.py reads the table for all analyses.
The estimators need scikit-learn, and are imported on first use.
"""

from typing import TYPE_CHECKING, Any

from diffjax.core.maths.inference import (
    bonferroni,
    fdr,
    hotelling,
    mann_whitney,
    paired_t_test,
    positive_fdr,
    t_test,
    wilcoxon,
)
from diffjax.stats.bundles import tract_clusters, weighted_ks
from diffjax.stats.classification import classify
from diffjax.stats.histograms import (
    earth_movers_distance,
    histogram_change,
    histogram_features,
    histogram_table,
)
from diffjax.stats.linear import linear_model
from diffjax.stats.masks import smooth, white_matter_mask
from diffjax.stats.mixed import pair_regression
from diffjax.stats.networks import correlation_network
from diffjax.stats.odfs import (
    interpolate_odfs,
    jensen_shannon,
    jensen_shannon_map,
    karcher_mean,
    mean_odf,
)
from diffjax.stats.response import response_function
from diffjax.stats.result import Result
from diffjax.stats.sample import group_mask, region_means
from diffjax.stats.twins import twin_model
from diffjax.stats.validation import Validation, component_sweep, cross_validate
from diffjax.stats.variance import TwinFit, bollen_stine, fit_ace, intraclass_correlation

if TYPE_CHECKING:
    from diffjax.stats.estimators import FisherPair as FisherPair
    from diffjax.stats.estimators import KernelFisher as KernelFisher
    from diffjax.stats.estimators import PcaLda as PcaLda
    from diffjax.stats.estimators import Pruning as Pruning
    from diffjax.stats.estimators import Shaving as Shaving
    from diffjax.stats.estimators import Thresholding as Thresholding

__all__ = [
    "Result",
    "TwinFit",
    "Validation",
    "bollen_stine",
    "bonferroni",
    "classify",
    "component_sweep",
    "correlation_network",
    "cross_validate",
    "earth_movers_distance",
    "fdr",
    "fit_ace",
    "group_mask",
    "histogram_change",
    "histogram_features",
    "histogram_table",
    "hotelling",
    "interpolate_odfs",
    "intraclass_correlation",
    "jensen_shannon",
    "jensen_shannon_map",
    "karcher_mean",
    "linear_model",
    "mann_whitney",
    "mean_odf",
    "pair_regression",
    "paired_t_test",
    "positive_fdr",
    "region_means",
    "response_function",
    "smooth",
    "t_test",
    "tract_clusters",
    "twin_model",
    "weighted_ks",
    "white_matter_mask",
    "wilcoxon",
]
_ESTIMATORS = ("FisherPair", "KernelFisher", "PcaLda", "Pruning", "Shaving", "Thresholding")


def __dir__() -> list[str]:
    return [*__all__, *_ESTIMATORS]


def __getattr__(name: str) -> Any:
    if name in _ESTIMATORS:
        from diffjax.stats.validation import sklearn

        sklearn("base")
        from diffjax.stats import estimators

        return getattr(estimators, name)
    raise AttributeError(f"module 'diffjax.stats' has no attribute {name!r}")
