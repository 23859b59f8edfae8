"""The options of `diffjax fit --method mcmc`."""

import dataclasses
from typing import Any

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import Seed, pairs
from diffjax.core.errors import InputError
from diffjax.core.options import refuse


@Parameter(name="*", group="Sampling")
@dataclasses.dataclass(frozen=True)
class SamplingOptions:
    prior: list[str] | None = None
    """NAME=normal:MEAN,SD or NAME=gamma:SHAPE,SCALE, in place of a flat prior. May be repeated."""
    sample_sigma: bool = False
    """Sample each voxel's sigma too."""
    draws: int = 250
    """Kept from each of the four chains."""
    thin: int = 3
    """Pairs of steps from one draw to the next."""
    seed: Seed = 0

    def build(self, method: str) -> dict[str, Any]:
        """The keywords of `sample`; none for another method."""
        if method != "mcmc":
            changed = [k for k, value in vars(self).items() if value != getattr(SamplingOptions, k)]
            refuse(changed, "a fit without --method mcmc")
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
