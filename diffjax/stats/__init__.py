"""Group studies: from a table of subjects and their aligned maps to what differs between them."""

from diffjax.core.inference import hotelling
from diffjax.stats.linear import linear_model
from diffjax.stats.result import Result

__all__ = ["Result", "hotelling", "linear_model"]
