"""From the search's angles to gradient tables: the range of b, the timings and their cost."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.maths.numerics import float_dtype
from diffjax.solvers.planning.allocation import Allocation
from diffjax.solvers.planning.scanner import Scanner, Timing
from diffjax.solvers.planning.search import b_value, node_angles

_LEAST_B, _GAUSSIAN_B = 100.0, 3000.0
_TOPS, _REFERENCE_SIZE = 14, 128


@dataclasses.dataclass(frozen=True)
class TableBuilder:
    """Makes the gradient tables that the scanner allows.

    Attributes:
        timing: That of every table, when there is no scanner to give it.
        echo_time: At which sigma is as stated.
    """

    max_b: float
    scanner: Scanner | None
    timing: Timing
    echo_time: float

    @classmethod
    def of(
        cls, max_b: float | None, scanner: Scanner | None, current: Acquisition | None
    ) -> "TableBuilder":
        """A builder that takes whatever is not stated from the present table."""
        highest, timing = 1000.0, Timing()
        if current is not None:
            highest, place = current.bvals.max(), current.bvals.argmax()
            fields = (current.small_delta, current.big_delta, current.echo_time)
            timing = Timing(*(None if f is None else float(f[place]) for f in fields))
        max_b = max(_GAUSSIAN_B, highest) if max_b is None else max_b
        if not 2 * _LEAST_B <= max_b <= 1e6:
            raise InputError(f"the highest b is in s/mm², from {2 * _LEAST_B:g} up, not {max_b:g}")
        if scanner is None:
            return cls(float(max_b), None, timing, 0)
        if not isinstance(scanner, Scanner):
            raise InputError(f"expected a solvers.Scanner(gradient, t2), not {scanner!r}")
        echo_time = scanner.echo_time or timing.echo_time or scanner.echo(highest)
        return cls(float(max_b), scanner, timing, echo_time)

    def _timing(self, top: float) -> Timing:
        return self.scanner.timing(top) if self.scanner else self.timing

    def _loss(self, echo_time: float) -> float:
        return math.exp((echo_time - self.echo_time) / self.scanner.t2) if self.scanner else 1

    def loss(self, acq: Acquisition) -> float:
        """The factor by which this table's echo time raises the noise."""
        if self.scanner is None:
            return 1
        unstated = acq.echo_time is None
        return self._loss(self.scanner.echo(acq.bvals.max()) if unstated else acq.echo_time.max())

    def table(self, references: int, bvals: np.ndarray, vectors: np.ndarray) -> Acquisition:
        """These measurements after some references, with the timings that the highest b needs."""
        small, big, echo = self._timing(bvals.max())
        b, g = np.pad(bvals, (references, 0)), np.pad(vectors, ((references, 0), (0, 0)))
        return Acquisition(b, g, small, big, echo_time=echo)

    def reference(self, directions: Float[np.ndarray, "count 3"]) -> Acquisition:
        """A table that spans the range of b, and so determines all that any design can."""
        index = np.arange(max(_REFERENCE_SIZE, len(directions)))
        bvals = b_value(np.arccos(1 - 2 * (index * 2**0.5 % 1)), _LEAST_B, self.max_b)
        return self.table(8, bvals, directions[index % len(directions)])

    def nodes(self, directions: Float[np.ndarray, "count 3"]) -> tuple[Acquisition, np.ndarray]:
        """The shells at which information is tabulated, and their `loss`; see `search.tabulate`."""
        tops = np.array([self.max_b])
        if self.scanner:
            tops = b_value(node_angles(_TOPS), _LEAST_B, self.max_b)
        count = 16 if self.max_b <= 5000 else 24 if self.max_b <= 15000 else 40
        bvals = np.pad(b_value(node_angles(count), _LEAST_B, tops[:, None]), ((0, 0), (1, 0)))
        shape = (*bvals.shape, len(directions))

        def spread(values: Any) -> Any:
            return None if values[0] is None else np.ones(shape) * np.reshape(values, (-1, 1, 1))

        timings = [self._timing(top) for top in tops]
        small, big, echo = map(spread, zip(*timings))
        acq = Acquisition(np.ones(shape) * bvals[..., None], directions, small, big, echo_time=echo)
        acq = eqx.tree_at(lambda a: a.bvecs, acq, np.broadcast_to(directions, (*shape, 3)))
        loss = np.ones(bvals.shape) * [[self._loss(t.echo_time or 0)] for t in timings]
        return acq, loss.astype(float_dtype())

    def shells(self, found: Allocation, merge: bool) -> tuple[list[float], list[int], list[str]]:
        """The b-values, rising and rounded to 10 s/mm², their counts, and remarks on them."""
        top = b_value(found.top, _LEAST_B, self.max_b) if self.scanner else self.max_b
        exact = b_value(found.angles.astype(np.float64), _LEAST_B, top)
        # The criterion is flat near a limit, which the descent therefore nears slowly.
        rounded = np.where(exact > 0.997 * self.max_b, self.max_b, exact.round(-1))
        bvals: list[float] = []
        counts: list[int] = []
        for b, count in sorted(zip(np.minimum(rounded, self.max_b), found.counts[1:])):
            if merge and bvals and b < 1.05 * bvals[-1] + 30:
                bvals[-1] = float(b) if count > counts[-1] else bvals[-1]
                counts[-1] += int(count)
            else:
                bvals.append(float(b))
                counts.append(int(count))
        notes = []
        if len(bvals) < len(exact):
            notes.append(f"Of the {len(exact)} shells, some fell on the same b and were joined.")
        if bvals[-1] == self.max_b:
            notes.append(f"The highest shell is at the limit of b = {self.max_b:g}.")
        return bvals, counts, notes
