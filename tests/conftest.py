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

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Compile the kernels once for all workers."""
    if hasattr(config, "workerinput"):
        return
    command("run synthetic --samples 20000")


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
