import os
import shutil
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Keep tables out of the user's cache, and compile the kernels once for all workers."""
    if hasattr(config, "workerinput"):
        return
    cache = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="onebit-tests-")
    config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    from tests.support import command

    command("run synthetic --samples 20000")
