"""What error bars add to a fit, and protocol design beside a grid search in NumPy."""

import itertools
import time

import common
import numpy as np
from scipy.special import i0e, i1e
from scipy.stats import norm

import diffjax as dj
from diffjax.sims.phantoms.synthetic import crossings
from diffjax.timing import ONE_SHELL, TWO_SHELLS

SIGMA = 1 / 25


def error_bars(folder):
    """The time for the error bars of all maps, beside that of the fit alone, sigma given."""
    one = common.rician(
        common.zeppelin(ONE_SHELL, 1.4e-3, 4e-4, common.poses(200_000)[:, 0]), SIGMA
    )
    two = common.rician(crossings(TWO_SHELLS, 20_000)[0], SIGMA)
    cases = [
        (dj.models.Tensor(), "ml", ONE_SHELL, one),
        (dj.models.Tensor(), "wls", ONE_SHELL, one),
        (dj.models.DualTensor(), "ml", TWO_SHELLS, two),
    ]
    rows = []
    for model, method, acq, signals in cases:
        fits = []

        def fit(model=model, method=method, acq=acq, signals=signals, fits=fits):
            fits[:] = [dj.fit(model, signals, acq, noise=dj.Rician(SIGMA), method=method)]

        times = common.race({"fit": fit, "sd": lambda fits=fits: dict(fits[0].sd)}, rounds=5)
        (_, cold_fit, warm_fit), (sd, cold_sd, warm_sd) = times.values()
        rows.append(
            (
                f"{model.name}, {method}",
                f"{len(signals):,} x {len(acq)}",
                len(sd),
                f"{warm_fit:.3f} s",
                f"{warm_sd:.3f} s",
                f"{warm_sd / warm_fit:.0%}",
                f"{cold_fit:.1f} + {cold_sd:.1f} s",
            )
        )
    common.table(("model", "data", "maps", "fit", "error bars", "added", "first run"), rows)


class Grid:
    """The mean relative bound on both FAs, with a Jacobian by hand and the weight from a table."""

    def __init__(self, tissues, directions):
        self.t = t = {name: np.asarray(value, float) for name, value in tissues.items()}
        normal = np.cross(t["v1"], t["v2"])
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        frames = ([v, normal, np.cross(normal, v)] for v in (t["v1"], t["v2"]))
        self.cosines = [[axis @ directions.T for axis in frame] for frame in frames]
        self.snr = np.linspace(0, 26, 600)
        s, y = self.snr[:, None], np.linspace(0, 36, 1500)
        density = y * np.exp(-((y - s) ** 2) / 2) * i0e(y * s)
        self.weight = np.trapezoid(density * (y * i1e(y * s) / i0e(y * s) - s) ** 2, y)
        self.slopes = np.zeros((len(normal), 9, 2))
        for k, rd in enumerate((t["rd1"], t["rd2"])):
            square = t["ad"] ** 2 + 2 * rd**2
            self.slopes[:, 0, k] = 1 / (t["ad"] - rd) - t["ad"] / square
            self.slopes[:, 1 + k, k] = -1 / (t["ad"] - rd) - 2 * rd / square

    def shell(self, b):
        t = {name: value[:, None] for name, value in self.t.items()}
        shares, water = (t["f1"], 1 - t["f1"] - t["f_iso"]), np.exp(-3e-3 * b)
        signal, axial, radial, turns, decays = t["f_iso"] * water, 0, [], [], []
        for f, rd, (along, *across) in zip(shares, (t["rd1"], t["rd2"]), self.cosines):
            decays.append(np.exp(-b * (rd + (t["ad"] - rd) * along**2)))
            part = f * decays[-1]
            signal, axial = signal + part, axial - b * part * along**2
            radial.append(-b * part * (1 - along**2))
            turns += [-2 * b * part * (t["ad"] - rd) * along * side for side in across]
        jacobian = np.stack([axial, *radial, decays[0] - decays[1], water - decays[1], *turns], 1)
        weight = np.interp(signal / SIGMA, self.snr, self.weight) / SIGMA**2
        return jacobian * weight[:, None] @ jacobian.transpose(0, 2, 1)

    def value(self, information):
        return np.sqrt((self.slopes * np.linalg.solve(information, self.slopes)).sum(1)).mean()

    def search(self, reuse):
        grid = range(100, 5001, 100)
        shell = {b: self.shell(b) for b in grid}.get if reuse else self.shell
        pairs = itertools.combinations(grid, 2)
        return min((self.value(shell(low) + shell(high)), (low, high)) for low, high in pairs)


def design(folder):
    """Two shells of 92 directions for the dual tensor's FA, over Caan's 100 tissues, b to 5000."""
    model, directions = dj.models.DualTensor(), dj.solvers.icosahedral(92)
    spread = {"ad": (1.4e-3, 2e-4), "rd1": (4e-4, 7e-5), "rd2": (3e-4, 7e-5)}
    spread |= {"f1": (0.4, 0.05), "f_iso": (0.15, 0.03), "angle": (72, 7.2)}
    tissues = dj.solvers.draw_tissues(model, {name: norm(*two) for name, two in spread.items()})
    grid = Grid(tissues, directions)
    options = {"noise": dj.Rician(SIGMA), "targets": ["fa1", "fa2"], "fixed": ["s0"]}
    options |= {"shells": 2, "references": 0, "max_b": 5000}

    def ours(**more):
        result = dj.design(model, tissues, **options, **more)
        return result.value, result.bvals

    results = common.race(
        {
            "dj.design": lambda: ours(directions=directions),
            "dj.design, counts and directions free too": lambda: ours(measurements=184),
            "NumPy grid, each shell's information kept": lambda: grid.search(reuse=True),
        }
    )
    start = time.perf_counter()
    plain = grid.search(reuse=False)
    results["NumPy grid, each pair afresh"] = (plain, *[time.perf_counter() - start] * 2)
    unit = results["dj.design"][2]
    rows = [
        (
            name,
            f"{b[0]:.0f}, {b[1]:.0f}",
            f"{value:.5f}",
            f"{warm:.3f} s",
            f"{warm / unit:.1f}x",
            f"{cold:.1f} s",
        )
        for name, ((value, b), cold, warm) in results.items()
    ]
    common.table(("search", "b", "bound", "warm", "relative", "first run"), rows)


if __name__ == "__main__":
    common.main([error_bars, design])
