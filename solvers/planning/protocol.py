"""What a design returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from diffjax import io
from diffjax.core.acquisition import Acquisition, pulse_strength
from diffjax.core.text_table import text_table
from diffjax.solvers.precision.crlb import Bound


class Protocol(eqx.Module):
    """A gradient table, and how well it serves a design's tissues.

    Attributes:
        value: The criterion, from the exact bounds of this very table.
        bound: The bounds for each tissue, at this table's echo time.
    """

    acq: Acquisition
    value: float
    bound: Bound


class Design(Protocol):
    """The best protocol found. Its measurements are in the order in which to scan them.

    Attributes:
        bvals, counts: Of each weighted shell, by rising b.
        references: The number of measurements at b = 0.
        by_shells: The least criterion with each number of shells that was tried, before rounding.
        current: The present table, if there is one.
        tissues: Those that were planned for.
        timings: Each shell's δ and Δ in ms, where these were sought; otherwise empty.
    """

    bvals: tuple[float, ...]
    counts: tuple[int, ...]
    references: int
    criterion: str
    targets: tuple[str, ...]
    by_shells: dict[int, float]
    current: Protocol | None
    tissues: dict[str, np.ndarray]
    notes: tuple[str, ...]
    timings: tuple[tuple[float, float], ...] = ()

    @property
    def gain(self) -> float | None:
        """The present table's criterion over the design's: how many times smaller errors become."""
        return None if self.current is None else self.current.value / self.value

    def summary(self) -> str:
        """The shells, each target's bound, and the gain over the present table."""
        lines = [f"Design for {self.bound.layout.model}: {self._shells()}"]
        if self.timings:
            header = ("b", "measurements", "δ, ms", "Δ, ms", "G, mT/m")
            rows = [(f"{shell.pop('b'):.0f}", *shell.values()) for shell in self._rows()]
            lines.append(text_table(header, rows, ("", "d", ".1f", ".1f", ".1f")))
            lines.append(f"Echo time {self.acq.echo_time[0]:.1f} ms")
        elif self.acq.echo_time is not None:
            delta, big, echo = self._timing().values()
            lines.append(f"δ {delta:.1f} ms, Δ {big:.1f} ms, echo time {echo:.1f} ms")
        what = {
            "mean": f"Mean relative bound on {', '.join(self.targets)}",
            "A": f"Root-mean-square relative bound on {', '.join(self.targets)}",
            "D": "Geometric mean bound along the principal axes",
        }[self.criterion]
        count = np.size(self.bound.log_volume)
        lines.append(f"{what}{f', over {count:,} tissues' if count > 1 else ''}: {self.value:.4g}")
        if len(self.by_shells) > 1:
            values = (f"{k}: {v:.3g}" for k, v in self.by_shells.items() if v < 100 * self.value)
            lines.append("By number of shells: " + ", ".join(values))
        return "\n".join([*lines, self._targets(), *self._comparison(), *self.notes])

    def _shells(self) -> str:
        groups = zip((self.references, *self.counts), (0, *self.bvals))
        return ", ".join(f"{count} at b={b:.0f}" for count, b in groups if count)

    def _timing(self) -> dict[str, Any]:
        fields = {n: getattr(self.acq, n) for n in ("small_delta", "big_delta", "echo_time")}
        if self.timings:
            fields |= {"small_delta": None, "big_delta": None}
        return {name: None if value is None else float(value[0]) for name, value in fields.items()}

    def _rows(self) -> list[dict[str, Any]]:
        shells = [{"b": b, "measurements": count} for b, count in zip(self.bvals, self.counts)]
        for shell, (small, big) in zip(shells, self.timings):
            strength = float(pulse_strength(shell["b"], small, big))
            shell |= {"small_delta": small, "big_delta": big, "gradient": strength}
        return shells

    def _targets(self) -> str:
        ours = self.bound.medians()
        theirs = self.current.bound.medians() if self.current else {}
        rows = [
            (n, r["value"], r["sd"], r["relative"], theirs.get(n, {}).get("sd"), r["unit"])
            for n, r in ours.items()
            if n in self.targets or not set(self.targets) <= set(ours)
        ]
        header = ("median", "value", "sd", "relative", "present sd" if theirs else "", "")
        return text_table(header, rows, ("", ".4g", ".3g", ".1%", ".3g", ""))

    def _comparison(self) -> list[str]:
        if self.current is None or self.gain is None:
            return []
        acq = self.current.acq
        head = f"The present table ({acq.describe()})"
        if np.isinf(self.gain):
            return [f"{head} cannot determine the targets."]
        line = f"{head} gives {self.current.value:.4g}: a gain of {self.gain:.2f}x"
        if len(acq) != len(self.acq):
            line += f", or {self.gain * (len(acq) / len(self.acq)) ** 0.5:.2f}x in equal time"
        return [
            f"{line}. To match the design it would take {len(acq) * self.gain**2:,.0f} volumes."
        ]

    def __repr__(self) -> str:
        return self.summary()

    def record(self) -> dict[str, Any]:
        """The design as plain values."""
        current = self.current and {
            "shells": self.current.acq.describe(),
            "value": self.current.value,
            "bounds": self.current.bound.medians(),
        }
        return {
            "model": self.bound.layout.model,
            "references": self.references,
            "shells": self._rows(),
            **self._timing(),
            "criterion": self.criterion,
            "targets": self.targets,
            "value": self.value,
            "by_shells": self.by_shells,
            "bounds": self.bound.medians(),
            "current": current,
            "gain": self.gain,
            "notes": self.notes,
        }

    def save(
        self,
        prefix: str | os.PathLike[str],
        formats: Sequence[str] | None = None,
        *,
        affine: Any = None,
        force: bool = False,
    ) -> list[Path]:
        """Write PREFIX.bval and .bvec, .b and .dvs; return the files. See `io.save_table`.

        Shells with their own timings also get PREFIX.scheme, the one format that holds them.
        """
        if formats is None:
            formats = ["fsl", "mrtrix", "dvs"] + ["camino"] * bool(self.timings)
        return io.save_table(prefix, self.acq, formats, affine=affine, force=force)
