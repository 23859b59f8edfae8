"""Diffusion MRI on JAX.

Names are imported on first use, so that importing the package, and `diffjax --help`, are instant.
"""

import sys
from typing import TYPE_CHECKING

from diffjax import _lazy, _moved
from diffjax._version import __version__ as __version__

if TYPE_CHECKING:
    from diffjax import align as align
    from diffjax import cohort as cohort
    from diffjax import imaging as imaging
    from diffjax import io as io
    from diffjax import models as models
    from diffjax import odf as odf
    from diffjax import plot as plot
    from diffjax import sims as sims
    from diffjax import solvers as solvers
    from diffjax import stats as stats
    from diffjax import tracts as tracts
    from diffjax.cohort import sweep as sweep
    from diffjax.core.acquisition import Acquisition as Acquisition
    from diffjax.core.errors import DiffjaxWarning as DiffjaxWarning
    from diffjax.core.errors import InputError as InputError
    from diffjax.core.maths import measures as measures
    from diffjax.core.noise import Gaussian as Gaussian
    from diffjax.core.noise import Noise as Noise
    from diffjax.core.noise import NoncentralChi as NoncentralChi
    from diffjax.core.noise import Rician as Rician
    from diffjax.core.noise import named_noise as named_noise
    from diffjax.core.scan import Scan as Scan
    from diffjax.core.status import Status as Status
    from diffjax.core.streamlines import Streamlines as Streamlines
    from diffjax.io import load as load
    from diffjax.models import Amplitude as Amplitude
    from diffjax.models import Axis as Axis
    from diffjax.models import Fraction as Fraction
    from diffjax.models import Model as Model
    from diffjax.models import PositiveTensor as PositiveTensor
    from diffjax.models import Scalar as Scalar
    from diffjax.sims import simulate as simulate
    from diffjax.solvers import Fit as Fit
    from diffjax.solvers import Solver as Solver
    from diffjax.solvers import crlb as crlb
    from diffjax.solvers import design as design
    from diffjax.solvers import fit as fit
    from diffjax.solvers import fit_signals as fit_signals
    from diffjax.solvers import study as study
    from diffjax.solvers.fitting.quality import check_scan as check_scan
    from diffjax.solvers.results.loading import load_fit as load_fit
    from diffjax.solvers.sampling.chains import Sampler as Sampler
    from diffjax.solvers.sampling.density import Gamma as Gamma
    from diffjax.solvers.sampling.density import Normal as Normal
    from diffjax.solvers.sampling.density import log_density as log_density
    from diffjax.solvers.sampling.posterior import Posterior as Posterior
    from diffjax.solvers.sampling.posterior import sample as sample
    from diffjax.solvers.spatial.penalty import Regularizer as Regularizer
    from diffjax.timing import benchmark as benchmark

sys.meta_path.insert(0, _moved.Finder())

_NAMES = {
    "": "align cohort imaging io models odf plot sims solvers stats tracts",
    "cohort": "sweep",
    "core.maths": "measures",
    "core.acquisition": "Acquisition",
    "core.errors": "DiffjaxWarning InputError",
    "core.noise": "Gaussian Noise NoncentralChi Rician named_noise",
    "core.scan": "Scan",
    "core.status": "Status",
    "core.streamlines": "Streamlines",
    "io": "load",
    "models": "Amplitude Axis Fraction Model PositiveTensor Scalar",
    "sims": "simulate",
    "solvers": "Fit Solver crlb design fit fit_signals study",
    "solvers.sampling.chains": "Sampler",
    "solvers.sampling.density": "Gamma Normal log_density",
    "solvers.sampling.posterior": "Posterior sample",
    "solvers.fitting.quality": "check_scan",
    "solvers.spatial.penalty": "Regularizer",
    "solvers.results.loading": "load_fit",
    "timing": "benchmark",
}
__getattr__, __dir__, __all__ = _lazy.lazy(__name__, _NAMES)
