import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from studies import small_scan

import diffjax as dj
from diffjax.cli import main
from diffjax.core.execution.driver import run_blocks


def hungry(fits, block, count):
    """Asks for 128 TB unless the block is small."""
    shape = (8, 8) if block.shape[-1] <= fits else (2**23, 2**22)
    table = lax.fori_loop(0, count, lambda k, table: table.at[k, 0].set(1), jnp.zeros(shape))
    return 2 * block + table[count % 8, 1]


def test_the_block_is_halved_until_it_fits_the_memory(caplog):
    caplog.set_level("INFO", "diffjax")
    items = np.arange(1000, dtype=np.float32)
    np.testing.assert_array_equal(run_blocks(hungry, 70, items, block_size=512), 2 * items)
    assert "Out of memory with 128 items" in caplog.text and "with 64" not in caplog.text
    with pytest.raises(MemoryError):
        run_blocks(hungry, 0, items, block_size=4)


def test_a_device_that_is_not_there_is_named(capsys):
    assert main(["info", "dwi.nii", "--device", "cpu:7"]) == main(["demo", "--device=gnu"]) == 2
    errors = capsys.readouterr().err
    assert "no cpu:7: the last is cpu:0" in errors and "not 'gnu'" in errors


@pytest.mark.slow
def test_four_devices_give_what_one_gives(tmp_path):
    dj.io.save_scan(small_scan(0), tmp_path / "dwi.nii")
    script = """
from diffjax.cli import main
for name, device in (("all", []), ("one", ["--device", "cpu:2"])):
    for command in (
        f"fit tensor dwi.nii -o {name} --method wls --sigma 20 --maps tensor,fa --no-report",
        f"track {name} -o {name}/a.tck --count 3000",
        f"simulate free --grad dwi.bval --small-delta 10 --big-delta 20 --walkers 4000"
        f" --no-report -o {name}",
    ):
        assert main(command.split() + device) == 0
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    options = {"env": os.environ | flags, "cwd": tmp_path, "text": True}
    printed = subprocess.check_output([sys.executable, "-c", script], **options)
    assert printed.count("on cpu (4 devices") == 3 and printed.count("on cpu (") == 6
    for name in ("tensor.nii.gz", "a.tck"):
        assert (tmp_path / "all" / name).read_bytes() == (tmp_path / "one" / name).read_bytes()
    # The walkers are the same, and are summed in another order.
    signals = (np.loadtxt(tmp_path / name / "signal.tsv", skiprows=1) for name in ("all", "one"))
    np.testing.assert_allclose(*signals, atol=1e-6)
