import gc
import os
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Set before the libraries load, and inherited by child processes.
os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the test workers fill the cores
# Compiling takes most of the suite's time, so the workers and later runs share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import equinox as eqx
import jax
import pytest

from diffjax.core.execution import programs

gc.set_threshold(200_000, 50, 100)  # as the command line does

# These files spend their time in running kernels. The others spend it in compiling them, which
# takes half as long without LLVM's optimisations. Each pattern is part of a path.
OPTIMISED = (
    *("walks/test_walks", "test_packs", "walks/test_gradients", "hall_tissue", "balls_sim"),
    *("fillard2006", "spatial/test_regularize", "test_real_scans", "sance_axon"),
    *("published_trackers", "levin_muscle", "yendiki", "align/test_correct", "wu_epi", "tao_joint"),
    *("dual_tensor_atlas", "niethammer", "imaging/test_denoise", "leow_tdf", "sakaie", "chiang"),
    *("compressed_sensing", "ch08_tract", "ch09_tract", "chung2009"),
)
NEW_GENERATOR = "xla_cpu_use_fusion_emitters"


def pytest_addoption(parser):
    parser.addoption(
        "--optimise", action="store_true", help="compile all kernels as users get them"
    )


def pytest_configure(config):
    # JAX 0.10 still has XLA's older code generator, which compiles in half the time. Later versions
    # abort on the flag.
    if jax.__version_info__[:2] == (0, 10) and not config.getoption("optimise"):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --{NEW_GENERATOR}=false"


def _is_optimised(item):
    path = item.path.as_posix()
    return item.config.getoption("optimise") or any(part in path for part in OPTIMISED)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not _is_optimised(item))  # so that a worker switches once


def _forget_kernels():
    programs._program.cache_clear()
    eqx.clear_caches()
    jax.clear_caches()
    gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    fast_compile = not _is_optimised(item)
    if fast_compile != jax.config.read("jax_disable_most_optimizations"):
        jax.config.update("jax_disable_most_optimizations", fast_compile)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(fast_compile)
        _forget_kernels()
    if NEW_GENERATOR in os.environ.get("XLA_FLAGS", ""):
        programs._CPU_OPTIONS[NEW_GENERATOR] = not fast_compile
    # Each compiled kernel holds memory mappings, of which Linux allows a process about 65,000.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        _forget_kernels()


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
