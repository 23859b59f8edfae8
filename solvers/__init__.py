"""What a signal says about a tissue."""

from diffjax.solvers.bounds import Bound, crlb
from diffjax.solvers.estimate import Solver
from diffjax.solvers.fitting import fit
from diffjax.solvers.pure import fit_signals
from diffjax.solvers.result import Fit

__all__ = ["Bound", "Fit", "Solver", "crlb", "fit", "fit_signals"]
