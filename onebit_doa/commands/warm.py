"""`warm`."""

import logging

from blocks.core.errors import InputError
from blocks.estimation.compiled import STEP_KERNELS
from pipeline.graph.precompile import compile_everything

log = logging.getLogger("onebit_doa")


def warm(arguments: list[str], options: dict[str, object]) -> int:
    """Compile every kernel now, so that no run waits for one.

    Run it once after installing or upgrading, as the user who will run onebit-doa.
    """
    if STEP_KERNELS[0].stats.cache_path is None:
        raise InputError("no folder for the kernels can be written: set NUMBA_CACHE_DIR to one")
    compile_everything()
    log.info("every kernel is compiled")
    return 0
