"""Kernels kept on disk must be the right ones, or none."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import pytest

import diffjax as dj
from diffjax.core.execution import kernel_cache
from diffjax.solvers.estimation.kernels import likelihood_kernel

SCRIPT = """
import jax, numpy as np
from diffjax.core import driver, measures
from diffjax.models import Tensor
from diffjax.solvers.result import _derive
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
traced, eigh = [], measures.eigh
measures.eigh = lambda tensor: (traced.append(1), eigh(tensor))[1]
maps = driver.map_items(_derive, (Tensor(), ("md",)), {"tensor": np.diag([1, 2, 6.0])[None]})
assert abs(maps["md"][0] - 3) < 1e-6
print(bool(traced))
"""


def test_a_later_process_does_not_trace_and_survives_a_damaged_file(tmp_path):
    def traces():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return b"True" in subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)

    assert traces()
    assert not traces()
    (kept,) = tmp_path.glob("diffjax-*/*")
    kept.write_bytes(kept.read_bytes()[:-9] + bytes(9))
    assert traces()
    # That run found the program in JAX's own cache, and must not have kept it without its code.
    assert not kernel_cache.take(kept, jax.devices()[0])


def test_all_that_changes_a_kernel_changes_its_place(monkeypatch):
    def place(model, function=likelihood_kernel):
        return kernel_cache.place(jax.devices()[0], (function, jax.tree.flatten(model)))

    sticks = dj.models.BallSticks
    places = [place(m) for m in (sticks(1), sticks(2), sticks(2).tie(v2="v1"), dj.models.Tensor())]
    places.append(place(sticks(1), dj.fit))
    with jax.enable_x64():
        places.append(place(sticks(1)))
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        places.append(place(sticks(1)))
    with monkeypatch.context() as patch:
        patch.setattr(kernel_cache, "_SOURCES", kernel_cache._SOURCES[1:])
        patch.setattr(kernel_cache, "_edition", kernel_cache._edition.__wrapped__)
        places.append(place(sticks(1)))
    assert None not in places
    assert len(set(places)) == len(places)
    assert place(sticks(1)) == places[0]
    assert {"walker.py", "tensor.py", "scoring.py", "lanes.py"} <= {
        os.path.split(path)[1] for path, *_ in kernel_cache._SOURCES
    }


class Own(dj.models.Tensor):
    pass


@pytest.mark.parametrize(
    "model", [Own(), dj.models.FreeWater().tie(d_iso=lambda p: jnp.trace(p["tensor"]))]
)
def test_a_users_code_is_never_kept(model):
    assert (
        kernel_cache.place(jax.devices()[0], (likelihood_kernel, jax.tree.flatten(model))) is None
    )


def test_only_caches_that_are_ours_and_long_unused_are_removed(tmp_path):
    names = ("kernels-" + "a" * 16, "kernels-mine", "kernels-" + "b" * 16)
    for name, days in zip(names, (40, 40, 3)):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (time.time() - days * 86400,) * 2)
    own = kernel_cache.own_folder(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {own.name, *names[1:]}
