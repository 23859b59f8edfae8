import gc
import os
from pathlib import Path

import equinox as eqx
import jax
import pytest

from diffjax.core import programs

ROOT = Path(__file__).parents[1]

os.environ["MPLBACKEND"] = "agg"
# Compiling takes most of the suite's time, so the workers and later runs share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def _release_kernels():
    """Each compiled kernel holds memory mappings, of which Linux allows a process about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        programs._program.cache_clear()
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()


def _require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


@pytest.fixture(scope="session")
def data():
    """The folder of public scans."""
    folder = Path(os.environ.get("DIFFJAX_TEST_DATA", ROOT.parent / "shared" / "data"))
    _require(folder.is_dir(), f"the test data ({folder}; set DIFFJAX_TEST_DATA)")
    return folder


@pytest.fixture(scope="session")
def mrtrix():
    """Runs an MRtrix3 command."""
    import shutil
    import subprocess

    _require(shutil.which("dwi2tensor"), "MRtrix3")
    return lambda *words: subprocess.run([*map(str, words), "-quiet", "-force"], check=True)


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    """Headless Chromium, which makes no connection of its own."""
    import shutil

    from selenium import webdriver

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    _require(program and shutil.which("chromedriver"), "Chromium or its chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1200,1000"
    # Chromium will not start as root with its sandbox.
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in (*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('chromium')}"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as chrome:
        yield chrome


@pytest.fixture(scope="session")
def cluster():
    """A Dask client with two worker processes on loopback, started as the product starts them."""
    from diffjax.cohort.engine import connect

    with connect(workers=2) as engine:
        yield engine.client
