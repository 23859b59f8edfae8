"""`diffjax benchmark`."""

import diffjax as dj
from diffjax.cli import runtime


def benchmark(*jobs: str, scale: float | None = None) -> None:
    """Time the core jobs on this machine's GPUs or CPU, and print a Markdown table.

    Parameters
    ----------
    jobs
        Among tensor, dual-tensor, bounds, regularize and walk; and arithmetic and memory, which
        measure the device itself. By default all.
    scale
        The factor on each job's size: by default 1 on a CPU and 8 on an accelerator.
    """
    import jax

    from diffjax.core.maths.numerics import float_dtype

    timings = dj.benchmark(jobs, scale=scale)
    versions = f"diffjax {dj.__version__}, JAX {jax.__version__}"
    print(f"{runtime.devices()}, {versions}, {float_dtype()}\n")
    print("| job | size | first run, s | later, s | a second | check |\n" + "| --- " * 6 + "|")
    for t in timings:
        cells = f"{_short(t.items)} {t.unit} | {t.first:.1f} | {t.seconds:.3g} | {_short(t.rate)}"
        print(f"| {t.job} | {cells} | {t.check} |", flush=True)


def _short(number: float) -> str:
    for size, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M")):
        if number >= size:
            return f"{number / size:.3g} {prefix}"
    return f"{float(f'{number:.3g}'):,.0f}"
