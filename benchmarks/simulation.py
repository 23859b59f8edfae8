"""The simulator's speed beside dmipy-sim, and its long leak runs.

    python benchmarks/simulation.py                  # the timings
    python benchmarks/simulation.py pore_leaks pack_leaks mesh_leaks

dmipy-sim is AGPL and stays out of this environment: set DMIPY_SIM_PYTHON to the Python of one that
has it.
"""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import trimesh
from common import main, race, table

import diffjax as dj
from diffjax import sims
from diffjax.core.maths.sphere import hemisphere

PEER = os.environ.get("DMIPY_SIM_PYTHON")
SMALL, BIG = 10, 40
ONE = dj.Acquisition([1000], [[1, 0, 0]], SMALL, BIG)

# Each request gets one run, so that the two programs can take turns.
PEER_SCRIPT = """
import json, sys
import numpy as np
import dmipy_sim as d

for line in sys.stdin:
    job = json.loads(line)
    if job["kind"] == "pack":
        shape = d.PackedCylinders(*(np.array(job[k]) * 1e-6 for k in ("radii", "centres", "side")))
    else:
        shape = d.FreeDiffusion() if job["kind"] == "free" else d.Cylinder(5e-6, (0, 0, 1))
    pulses = d.pgse(0.01, 0.04, 0.05, [[1, 0, 0]], job["steps"], slew_rate=np.inf)
    signal = d.simulate(job["walkers"], 2e-9, d.set_b(pulses, 1e9), shape, require_gpu=False)
    print("signal", float(np.ravel(signal)[0]), flush=True)
"""


def walk(substrate, acq=ONE, **options):
    return lambda: dj.simulate(substrate, acq, progress=False, **options)


def rate(sim, seconds):
    return sim.walkers * sim.steps / seconds / 1e6


def peers(folder):
    """Walker-steps a second, warm, at the same step (millions)"""
    pack = sims.gamma_pack(100)
    geometry = {"radii": pack.radii.tolist(), "centres": pack.centres.tolist(), "side": pack.box[0]}
    # The peer's pack has walkers only outside, and it gets fewer walkers where it is slow. Both
    # programs' times hold all that a call does; the peer's include its tracing on each call.
    cases = [
        ("free", sims.Free(), None, 1000, 200_000, 100_000, {}),
        ("cylinder", sims.Cylinder(5), None, 1000, 100_000, 16_000, {}),
        ("pack", pack, "outside", 6000, 8192, 512, geometry),
    ]
    if PEER is None:
        print("DMIPY_SIM_PYTHON is not set, so dmipy-sim's rows are left out.\n")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    peer = PEER and subprocess.Popen([PEER, "-W", "ignore", "-c", PEER_SCRIPT], **pipes)

    def ask(job):
        print(json.dumps(job), file=peer.stdin)
        return float(next(line for line in peer.stdout if line.startswith("signal")).split()[1])

    rows = []
    for kind, substrate, start, steps, ours, theirs, more in cases:
        contenders = {"diffjax": walk(substrate, start=start, steps=steps, walkers=ours)}
        if peer:
            job = {"kind": kind, "steps": steps, "walkers": theirs, **more}
            contenders["dmipy-sim"] = lambda job=job: ask(job)
        results = race(contenders, rounds=1 if peer else 3)
        sim, first, best = results["diffjax"]
        speed, error = rate(sim, best), sim.standard_error[0]
        signal = f"{sim.signal[0]:.4f} ± {error:.4f}"
        rows.append([kind, "diffjax", steps, f"{speed:.1f}", "", signal, f"{first - best:.1f} s"])
        if peer:
            value, _, best = results["dmipy-sim"]
            other = theirs * steps / best / 1e6
            signal = f"{value:.4f} ± {error * (ours / theirs) ** 0.5:.4f}"
            rows.append(
                [kind, "dmipy-sim", steps, f"{other:.2f}", f"{speed / other:.0f}x", signal, ""]
            )
    if peer:
        peer.communicate()
    table(
        ["substrate", "program", "steps", "rate", "diffjax is", "signal", "first call adds"], rows
    )


def scaling(folder):
    """The cost of size and of measurements (millions of walker-steps a second)"""
    ball = trimesh.creation.icosphere(3, 5)
    many = dj.Acquisition(np.linspace(100, 3000, 300), hemisphere(300), SMALL, BIG)
    groups = [
        {
            f"{n:,} cylinders": walk(sims.gamma_pack(n), steps=6000, walkers=4096)
            for n in (100, 10_000)
        },
        {
            f"cylinder, {len(acq)} measurements": walk(
                sims.Cylinder(5), acq, steps=1000, walkers=50_000
            )
            for acq in (ONE, many)
        },
        {"sphere of 1,280 triangles": walk(sims.Mesh(ball.vertices, ball.faces), walkers=2048)},
    ]
    rows = []
    for group in groups:
        rates = {name: rate(sim, best) for name, (sim, _, best) in race(group, rounds=2).items()}
        first = next(iter(rates.values()))
        rows += [[name, f"{value:.1f}", f"{first / value:.2f}"] for name, value in rates.items()]
    table(["case", "rate", "cost of a step, over the first of its kind"], rows)


def leaks(substrates):
    table(["substrate", "walker-steps", "step / feature", "leaked", "capped", "seconds"], [])
    for name, (substrate, share) in substrates.items():
        # A time step such that the step's length is this share of the feature.
        steps, dt = 10_000, (share * substrate.feature) ** 2 / 12
        acq = dj.Acquisition([1000], [[1, 0, 0]], steps * dt / 2, steps * dt / 2)
        with warnings.catch_warnings(action="ignore"):
            sim = walk(substrate, acq, steps=steps, walkers=100_000)()
        count = f"{sim.walkers * sim.steps:.0e}"
        print(f"| {name} | {count} | {share} | {sim.leaked} | {sim.capped} | {sim.seconds:.0f} |")
        sys.stdout.flush()


def pore_leaks(folder):
    """Leaks from single pores, in float32"""
    pores = [sims.Slab(10), sims.Cylinder(5), sims.Sphere(5), sims.Ellipsoid([2, 5, 11])]
    leaks({type(pore).__name__: (pore, 0.25) for pore in pores})


def pack_leaks(folder):
    """Leaks in packs, in float32"""
    packs = {
        "square, 0.7": sims.square_pack(1, 0.7),
        "hexagonal, 0.8": sims.hexagonal_pack(1, 0.8),
        "10,000 gamma, 0.7": sims.gamma_pack(10_000),
        "swollen, stage 9": sims.swell(sims.gamma_pack())[-1],
    }
    leaks({name: (pack, 0.25) for name, pack in packs.items()})


def mesh_leaks(folder):
    """Leaks from a mesh with ridges, hollows and corners, in float32"""
    leaks({"bent tube": (sims.tubes([[0, 0, 0], [4, 3, 1], [9, 0, 0]], 2, sides=8), 0.1)})


if __name__ == "__main__":
    sys.argv[1:] = sys.argv[1:] or ["peers", "scaling"]
    main([peers, scaling, pore_leaks, pack_leaks, mesh_leaks])
