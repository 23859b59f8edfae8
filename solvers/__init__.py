"""What a signal says about a tissue."""

from diffjax.core.directions import best_subset, electrostatic, icosahedral, spacing, spread_order
from diffjax.solvers.bounds import Bound, crlb
from diffjax.solvers.curve import Curve, precision_curve
from diffjax.solvers.estimate import Solver
from diffjax.solvers.fitting import fit
from diffjax.solvers.monte_carlo import Study, study
from diffjax.solvers.planning import design
from diffjax.solvers.population import draw_tissues, tissues_from_fit
from diffjax.solvers.protocol import Design
from diffjax.solvers.pure import fit_signals
from diffjax.solvers.result import Fit
from diffjax.solvers.scanner import Scanner

__all__ = [
    "Bound",
    "Curve",
    "Design",
    "Fit",
    "Scanner",
    "Solver",
    "Study",
    "best_subset",
    "crlb",
    "design",
    "draw_tissues",
    "electrostatic",
    "fit",
    "fit_signals",
    "icosahedral",
    "precision_curve",
    "spacing",
    "spread_order",
    "study",
    "tissues_from_fit",
]
