"""How far the core jobs are from what this machine's arithmetic and memory allow.

A job's operations are XLA's count for its formulae, before they are compiled, times the number of
evaluations that it needed; an exponential, logarithm or root counts as 15. Its bytes are the
signals, read once in each pass over the volume, and the results. The limit is the slower of the two
at the rates that `diffjax benchmark` measures, on one device.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import main, table

import diffjax as dj
from diffjax import timing
from diffjax.sims import draws
from diffjax.sims.phantoms import synthetic
from diffjax.sims.walks import walker
from diffjax.sims.walks.encoding import Encoding
from diffjax.sims.walks.setup import WalkPlan
from diffjax.solvers.estimation import scoring
from diffjax.solvers.estimation.likelihood import Problem, expand
from diffjax.solvers.estimation.starts import levels, starting_points
from diffjax.solvers.precision import crlb

WIDTH = 1024


def operations(function, *shapes):
    """For one of many items. The function takes an array of each shape."""
    arguments = (jax.ShapeDtypeStruct((WIDTH, *shape), np.float32) for shape in shapes)
    cost = jax.jit(jax.vmap(function)).lower(*arguments).cost_analysis()
    return (cost["flops"] + 15 * cost.get("transcendentals", 0)) / WIDTH


def solver(model, acq):
    """The operations of a voxel's starts, and of one evaluation and step."""
    chart = dj.models.Chart(model)

    def starts(signal):
        problem = Problem(model, acq, dj.Rician(1.0), signal)
        return [starting_points(problem, level, 3) for level in levels(model, True)]

    def step(signal, x):
        anchors = chart.encode(chart.draw(x))[1]
        there = expand(Problem(model, acq, dj.Rician(1.0), signal), x, anchors)
        return scoring.advance(scoring.begin(x), there, scoring.Limits(*chart.box(), 0, 0, 9))

    return operations(starts, (len(acq),)), operations(step, (len(acq),), (len(chart),))


def fitting(model, acq, signal, sigma, regularize=None):
    """Per voxel: operations and bytes. A round of regularising takes at least one evaluation."""
    data = synthetic.rician(signal, sigma)
    fit = dj.fit(model, data, acq, noise=dj.Rician(sigma), regularize=regularize, progress=False)
    start, step = solver(model, acq)
    rounds = fit.run.regularization["rounds"] + 1 if regularize else 0
    steps, results = (
        fit.estimate.steps.mean() + rounds,
        sum(p[0].size for p in fit.estimate.params.values()),
    )
    return start + steps * step, 4 * (1 + rounds) * (len(acq) + results), f"{steps:.1f} evaluations"


def bound():
    model, acq = dj.models.DualTensor(), timing.TWO_SHELLS
    question, size = crlb.ask(model, dj.Rician(1), ["s0"], True, None), 9

    def one(u):
        tissue = dj.models.Chart(model).draw(u)
        own = jax.tree.map(lambda _: None, acq)
        return crlb._bound((question, acq, False), (tissue, own, u[0], jnp.ones(len(acq))))

    result = jax.eval_shape(one, np.zeros(size + 1, np.float32))
    return operations(one, (size + 1,)), 4 * sum(a.size for a in jax.tree.leaves(result)), ""


def step_of_a_walk():
    """A direction, one flight, and three sums. A walker never leaves the cache."""
    waveform = dj.sims.pgse(dj.Acquisition([1000], [[1, 0, 0]], 10, 40))
    plan = WalkPlan.of(dj.sims.Cylinder(5), Encoding.of(waveform), 2e-3, None, 2, 0, 1000, None)
    walk = plan.walk(np.zeros((1, 1)))

    def step(x):
        d = tuple(0.3 * u for u in draws.direction(tuple(x.astype(np.uint32)), 1))
        return walker._fly(walk, walker._Flight(tuple(x), d[:2], x[0].astype(int), None), 0), d

    return operations(step, (2,)) + 6, 0, ""


def limits(folder):
    """Each job of `diffjax benchmark`, beside its limit"""
    rates = {t.job: t.rate for t in dj.benchmark()}
    arithmetic, memory = rates["arithmetic"], rates["memory"]
    print(f"{arithmetic / 1e9:.0f} G operations and {memory / 1e9:.0f} GB a second\n")
    tensor, one, two = dj.models.Tensor(), timing.ONE_SHELL, timing.TWO_SHELLS
    single = synthetic.zeppelin(one, 1.7e-3, 3e-4, synthetic.poses(2000)[:, 0])
    needs = {
        "tensor": fitting(tensor, one, single, 0.05),
        "dual-tensor": fitting(
            dj.models.DualTensor(), two, synthetic.crossings(two, 2000)[0], 0.04
        ),
        "bounds": bound(),
        "regularize": fitting(tensor, one, synthetic.bundles(one, (50,) * 3)[0], 1 / 12, 480),
        "walk": step_of_a_walk(),
    }
    rows = []
    for job, (work, traffic, note) in needs.items():
        by_work, by_traffic = arithmetic / work, memory / traffic if traffic else np.inf
        numbers = (work, traffic, by_work, by_traffic, rates[job])
        share = rates[job] / min(by_work, by_traffic)
        rows.append([job, note, *(f"{number:,.0f}" for number in numbers), f"{share:.0%}"])
    header = "job, , operations, bytes, arithmetic allows, memory allows, measured, of the limit"
    table(header.split(", "), rows)


if __name__ == "__main__":
    main([limits])
