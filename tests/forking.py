"""Starts the real command by forking a process that has imported it, which saves a second a run.

The result is a child process like any other, with its own pipes, signals and exit status.
"""

import ctypes
import json
import os
import socket
import subprocess
import sys
from functools import cache

_SET_CHILD_SUBREAPER = 36
_READ_AT_START = ("PYTHON", "NUMBA", "OPENBLAS", "LANG", "LC_", "TZ", "HOME", "XDG", "LD_", "MPL")
_OPTIONS = {"stdin", "stdout", "stderr", "text", "env", "cwd", "start_new_session"}


def start(arguments, **options):
    """As `subprocess.Popen`. What only a new interpreter would heed gets one."""
    differing = {name for name, _ in options["env"].items() ^ _server()[1].items()}
    if options.keys() <= _OPTIONS and not any(
        name.startswith(_READ_AT_START) for name in differing
    ):
        return _Forked(arguments, **options)
    return subprocess.Popen(arguments, **options)


class _Forked(subprocess.Popen):
    def _execute_child(self, args, _program, _preexec, _close, _passed, cwd, env, *rest):
        pipes, is_apart = rest[3:9], rest[14]
        ends = [n if end < 0 else end for n, end in enumerate((pipes[0], pipes[3], pipes[5]))]
        request = json.dumps([args[2:], env, str(cwd or os.getcwd()), is_apart]).encode()
        link, prctl = _server()[0], ctypes.CDLL(None).prctl
        prctl(_SET_CHILD_SUBREAPER, 1)  # the server orphans the command, and so it becomes ours
        socket.send_fds(link, [request], ends)
        self.pid, self._child_created = int(link.recv(32)), True
        prctl(_SET_CHILD_SUBREAPER, 0)
        self._close_pipe_fds(*pipes)


@cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen([sys.executable, __file__], stdin=theirs)
    return ours, dict(os.environ), process


def _serve():
    """Returns only in a forked command. The server itself ends when its link does."""
    import gc

    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401

    import onebit_doa.cli  # noqa: F401
    import pipeline.routes.server  # noqa: F401
    from pipeline.graph.precompile import compile_everything

    compile_everything()
    gc.freeze()
    link = socket.socket(fileno=0)
    while True:
        request, ends, *_ = socket.recv_fds(link, 1 << 17, 3)
        if not request:
            os._exit(0)
        reading, writing = os.pipe()
        if not (parent := os.fork()):
            if not (command := os.fork()):
                link.detach()
                for end in (reading, writing):
                    os.close(end)
                return ends, *json.loads(request)
            os.write(writing, b"%d" % command)
            os._exit(0)
        os.waitpid(parent, 0)
        link.send(os.read(reading, 32))
        for end in (*ends, reading, writing):
            os.close(end)


if __name__ == "__main__":
    sys.path.pop(0)  # the tests' folders bear the names of the product's
    ends, sys.argv, environment, folder, is_apart = _serve()
    if is_apart:
        os.setsid()
    for number, end in enumerate(ends):
        os.dup2(end, number)
        os.close(end)
    sys.stdin, sys.stdout = open(0, closefd=False), open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)

    from onebit_doa.__main__ import main

    main()
