"""What a signal says about a tissue."""

from diffjax.solvers.estimate import Solver
from diffjax.solvers.fitting import fit
from diffjax.solvers.pure import fit_signals
from diffjax.solvers.result import Fit

__all__ = ["Fit", "Solver", "fit", "fit_signals"]
