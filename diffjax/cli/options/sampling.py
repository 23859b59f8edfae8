"""The options of `diffjax fit --method mcmc`."""

import dataclasses
from typing import Any

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import pairs
from diffjax.core.errors import InputError


@Parameter(name="*", group="Sampling")
@dataclasses.dataclass(frozen=True)
class SamplingOptions:
    """
    Parameters
    ----------
    prior
        NAME=normal:MEAN,SD or NAME=gamma:SHAPE,SCALE, in place of a flat prior. May be repeated.
    sample_sigma
        Sample each voxel's sigma too.
    draws
        Kept from each of the four chains.
    thin
        Pairs of steps from one draw to the next.
    seed
        Of the random numbers.
    """

    prior: list[str] | None = None
    sample_sigma: bool = False
    draws: int = 250
    thin: int = 3
    seed: int = 0

    def build(self, method: str) -> dict[str, Any]:
        """The keywords of `sample`; none for another method."""
        if method != "mcmc":
            for name, value in vars(self).items():
                if value != getattr(SamplingOptions, name):
                    raise InputError(f"--{name.replace('_', '-')} goes with --method mcmc")
            return {}
        return {
            "priors": {name: _prior(text) for name, text in pairs("--prior", self.prior).items()},
            "sample_sigma": self.sample_sigma,
            "sampler": dj.Sampler(draws=self.draws, thin=self.thin),
            "seed": self.seed,
        }


def _prior(text: str) -> Any:
    kind, _, numbers = text.partition(":")
    try:
        first, second = map(float, numbers.split(","))
        if second > 0 and (kind == "normal" or (kind == "gamma" and first > 0)):
            return dj.Normal(first, second) if kind == "normal" else dj.Gamma(first, second)
    except ValueError:
        pass
    raise InputError(f"a prior is normal:MEAN,SD or gamma:SHAPE,SCALE, not {text!r}")
