import ctypes
import gc
import os
import shutil
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest

from blocks.core.errors import InputError
from hardware import soapy_binding
from tests.hardware.imitations import build_soapy_driver
from tests.support import command, require

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Compile the kernels once for all workers."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]  # or alerts would leave loopback
    # Scenes are large arrays, and paging each in anew would take a quarter of the time.
    for threshold in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        ctypes.CDLL(None).mallopt(threshold, 1 << 30)
    if hasattr(config, "workerinput"):
        return
    command("warm")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that the imports made


@pytest.fixture(scope="session")
def soapy_env(tmp_path_factory):
    """The environment in which the real libSoapySDR finds the imitation driver."""

    try:
        soapy_binding.load_binding()
    except InputError as error:
        require(False, str(error))
    require(
        shutil.which("g++") and Path("/usr/include/SoapySDR").exists(),
        "needs g++ and libsoapysdr-dev",
    )
    return build_soapy_driver(tmp_path_factory.mktemp("soapy"))
