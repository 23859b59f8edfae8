"""Paragraphs for the methods section of a paper."""

from typing import Any

import numpy as np

from diffjax._version import __version__
from diffjax.solvers.results.result import Fit

TOOL = f"diffjax {__version__}"
_CAAN = 'Caan, "Estimation of diffusion properties in crossing fiber bundles", 2010'
_FILLARD = (
    'Fillard and others, "Clinical DT-MRI estimation, smoothing and fiber tracking with '
    'Log-Euclidean metrics", 2006'
)
_MODELS = {
    "tensor": 'the diffusion tensor (Basser, Mattiello and Le Bihan, "MR diffusion tensor '
    'spectroscopy and imaging", 1994)',
    "free-water": 'a tensor with free water (Pasternak and others, "Free water elimination and '
    'mapping from diffusion MRI", 2009)',
    "dual-tensor": f"two tensors with free water ({_CAAN})",
    "ball-sticks": 'the ball-and-sticks model (Behrens and others, "Characterization and '
    'propagation of uncertainty in diffusion-weighted MR imaging", 2003)',
    "kurtosis": 'the kurtosis tensor (Jensen and others, "Diffusional kurtosis imaging", 2005)',
    "adc": "a single exponential decay",
    "ivim": 'the IVIM model (Le Bihan and others, "Separation of diffusion and perfusion in '
    'intravoxel incoherent motion MR imaging", 1988)',
    "noddi": 'NODDI (Zhang and others, "NODDI: practical in vivo neurite orientation dispersion '
    'and density imaging of the human brain", 2012)',
    "spherical-mean": 'the spherical mean model (Kaden and others, "Multi-compartment microscopic '
    'diffusion imaging", 2016)',
    "sandi": 'SANDI (Palombo and others, "SANDI: a compartment-based model for non-invasive '
    'apparent soma and neurite imaging by diffusion MRI", 2020)',
    "charmed": 'CHARMED (Assaf and Basser, "Composite hindered and restricted model of diffusion '
    '(CHARMED) MR imaging of the human brain", 2005)',
    "axcaliber": 'AxCaliber (Assaf and others, "AxCaliber: a method for measuring axon diameter '
    'distribution from diffusion MRI", 2008)',
    "axon-radius": 'dispersed cylinders (Sance and others, "Estimation of the axonal radius from '
    'diffusion MR data in directionally heterogeneous tissues", 2008)',
}
_ODFS = {
    "csd": 'constrained spherical deconvolution (Tournier, Calamante and Connelly, "Robust '
    'determination of the fibre orientation distribution in diffusion MRI", 2007)',
    "msmt-csd": 'multi-tissue deconvolution (Jeurissen and others, "Multi-tissue constrained '
    'spherical deconvolution for improved analysis of multi-shell diffusion MRI data", 2014)',
    "qball": 'Q-ball imaging (Descoteaux and others, "Regularized, fast, and robust analytical '
    'Q-ball imaging", 2007)',
    "csa": 'Q-ball imaging within constant solid angle (Aganj and others, "Reconstruction of the '
    "orientation distribution function in single- and multiple-shell q-ball imaging within "
    'constant solid angle", 2010)',
    "signal": "a harmonic fit of the signal",
    "adc": "a harmonic fit of the apparent diffusion coefficient",
    "spf": 'the spherical polar Fourier expansion (Assemlal, Tschumperlé and Brun, "Robust '
    'variational estimation of PDF functions from diffusion MR signal", 2008)',
    "tdf": 'the tensor distribution function (Leow and others, "A study of information gain in '
    'high angular resolution diffusion imaging (HARDI)", 2008)',
    "pas": 'persistent angular structure (Sakaie, "Accelerated persistent angular structure", '
    "2008)",
    "cfari": 'a sparse mixture of tensors (Landman, Bazin and Prince, "Compressed sensing of '
    'multiple intra-voxel orientations with traditional DTI", 2008)',
    "wavelets": 'spherical wavelets (Kezele and others, "Multiresolution decomposition of HARDI '
    'and ODF profiles using spherical wavelets", 2008)',
    "bigaussian": "matching the moments of the diffusion profile to those of two Gaussians",
}
_NOISES = {"rician": "Rician", "gaussian": "Gaussian", "ncchi": "non-central chi"}


def _noise(noise: Any) -> str:
    coils = f" of {noise.channels / 2:g} coils" * (noise.name == "ncchi")
    return f"{_NOISES.get(noise.name, noise.name)} noise{coils}"


def _priors(fit: Fit) -> list[str]:
    priors = fit.run.priors
    if priors == "auto":
        return [
            "The likelihood had a penalty that reduces its bias near the noise floor, weak priors "
            "and any physical constraints of the model."
        ]
    if not priors:
        return []
    return [f"The priors were {'; '.join(f'{kind} for {name}' for name, kind in priors.items())}."]


def _outliers(fit: Fit) -> list[str]:
    if (left_out := fit.run.outliers) is None:
        return []
    slices = sum(part.slice is not None for part in left_out.lost)
    counts = {"slice": slices, "volume": len(left_out.lost) - slices}
    whole = " and ".join(f"{n} whole {kind}{'s' * (n > 1)}" for kind, n in counts.items() if n)
    return [
        f"Samples far from the fit were left out as outliers ({left_out.share:.2%} of all"
        + f", with {whole}" * bool(whole)
        + ")."
    ]


def _sigma(fit: Fit) -> str:
    sigma, level = fit.run.sigma, fit.run.sigma.local
    source = {"given": "given", "recorded": "that of the scan before it was denoised or resampled"}
    how = source.get(sigma.source, f"found from {sigma.detail.partition(';')[0]}")
    if not np.ndim(level):
        return f"The noise level of {level:.4g} was {how}."
    return f"The map of the noise level (median {np.median(level[fit.mask]):.4g}) was {how}."


def of_fit(fit: Fit) -> str:
    model, run = fit.model, fit.run
    how = {
        "wls": "by weighted linear least squares on the logarithm of the signal",
        "ml": f"by {'penalised ' * bool(run.priors)}maximum likelihood under {_noise(fit.noise)}",
        "mcmc": f"by sampling the posterior under {_noise(fit.noise)} with adaptive Metropolis "
        "chains; maps are posterior means",
    }[run.method]
    what = _MODELS.get(model.name, f"the model {model.name}")
    words = [f"With {TOOL}, we fitted {what} to the data ({fit.acq.describe()} s/mm²) {how}."]
    words += [*_priors(fit), *_outliers(fit)]
    if (run.solver.starts or 0) > 1:
        words.append(f"The best of {run.solver.starts} starts was kept in each voxel.")
    if fit.noise.robust:
        words.append("Outlying samples were given less weight.")
    held = [
        f"{name} at "
        + ("a map" if model.grid_of(name, value) else ", ".join(f"{v:g}" for v in np.ravel(value)))
        + f" {model.units.get(name, '')}".rstrip()
        for name, value in model.fixed.items()
    ]
    if held:
        words.append(f"We fixed {'; '.join(held)}.")
    if "noise_sigma" in fit.maps:
        words.append("The noise level was sampled too, in each voxel.")
    elif fit.sigma_source != "unknown":
        words.append(_sigma(fit))
    if run.select and len(model.fibres) > 1:
        words.append("The Bayesian information criterion chose each voxel's number of fibres.")
    if run.regularization is not None:
        penalty, weight = run.regularization["penalty"], run.regularization["weight"]
        words.append(
            f"All voxels were fitted together under a spatial penalty ({penalty}, weight "
            f"{weight:.3g}; {_FILLARD})."
        )
    elif run.method != "mcmc" and not fit.sd_withheld:
        words.append("Standard errors come from the Fisher information at each estimate.")
    return " ".join(words)


def of_odf(result: Any) -> str:
    what, rules = _ODFS.get(result.method, f"the method {result.method}"), result.record["peaks"]
    return (
        f"With {TOOL}, we found an orientation function in each voxel by {what}, as spherical "
        f"harmonics up to degree {result.lmax}. We kept up to {rules['count']} of its maxima, at "
        f"least {rules['separation']:g}° apart and above {rules['threshold']:.0%} of the largest."
    )


def of_design(design: Any) -> str:
    what = _MODELS.get(design.bound.layout.model, f"the model {design.bound.layout.model}")
    aim = {"mean": "the mean", "A": "the root mean square"}.get(design.criterion)
    aim = (
        f"{aim} of the relative Cramér-Rao bounds on {', '.join(design.targets)}"
        if aim
        else "the determinant of the Cramér-Rao bound"
    )
    return (
        f"With {TOOL}, we chose the protocol ({design.acq.describe()} s/mm²) to minimise {aim}, "
        f"for {what} in {np.size(design.bound.log_volume)} tissues. The approach follows {_CAAN}."
    )


def of_simulation(simulation: Any) -> str:
    settings = simulation.settings
    speeds = ", ".join(f"{d:g} mm²/s {name}" for name, d in settings["diffusivity"].items())
    return (
        f"With {TOOL}, we simulated the signal of the substrate ({settings['substrate']['kind']}) "
        f"by a random walk of {simulation.walkers:,} walkers in {simulation.steps:,} steps of "
        f"{simulation.time_step:.3g} ms, with a diffusivity of {speeds}. The standard error of the "
        f"signal was at most {simulation.standard_error.max():.2g}."
    )
