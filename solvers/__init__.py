"""What a signal says about a tissue. Each folder builds on those before it:

estimation, noise, precision, spatial, results, fitting, and then sampling and planning. Start with
fitting/fit.py, which calls the first five in turn.
"""

from diffjax.core.directions import (
    best_subset,
    coverage,
    electrostatic,
    icosahedral,
    shell_table,
    spacing,
    spread_order,
)
from diffjax.solvers.estimation.differentiable import fit_signals
from diffjax.solvers.estimation.kernels import Solver
from diffjax.solvers.fitting.fit import fit
from diffjax.solvers.fitting.identify import supported_models
from diffjax.solvers.fitting.study import Study, study
from diffjax.solvers.planning.design import design
from diffjax.solvers.planning.protocol import Design
from diffjax.solvers.planning.scanner import Scanner
from diffjax.solvers.precision.crlb import Bound, crlb
from diffjax.solvers.precision.precision_curve import Curve, precision_curve
from diffjax.solvers.precision.tissues import draw_tissues, tissues_from_fit, with_typical
from diffjax.solvers.results.result import Fit

__all__ = [
    "Bound",
    "Curve",
    "Design",
    "Fit",
    "Scanner",
    "Solver",
    "Study",
    "best_subset",
    "coverage",
    "crlb",
    "design",
    "draw_tissues",
    "electrostatic",
    "fit",
    "fit_signals",
    "icosahedral",
    "precision_curve",
    "shell_table",
    "spacing",
    "spread_order",
    "study",
    "supported_models",
    "tissues_from_fit",
    "with_typical",
]
