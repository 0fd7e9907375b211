"""The `onebit-doa` command's entry point."""

import contextlib
import gc
import os
import signal
import sys


def main() -> None:
    # Matrices here are small, and BLAS's idle threads would spin on the blocks' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))  # until there is something to tidy
    if sys.argv[1:2] == ["daemon"]:
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    gc.disable()  # the imports make many objects and no garbage
    from onebit_doa.cli import run_command

    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    status = run_command(sys.argv[1:])
    for output in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            output.flush()
    os._exit(status)  # a thread may still be in the compiler or in a driver


if __name__ == "__main__":
    main()
