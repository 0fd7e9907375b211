"""Runs commands in one commit's package, for `compare.py`, and prints the CPU seconds of each.

Each line of its input is a command's words, or `estimate` and a number of short calls.
"""

import gc
import os
import sys
import time

import onebit_doa
from onebit_doa.cli import run_command

if __name__ == "__main__":
    one_window = onebit_doa.simulate(elements=4, samples=1000)
    gc.freeze()  # as the command does
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for line in sys.stdin:
        words = line.split()
        began_s = time.process_time()
        if words[0] == "estimate":
            for _ in range(int(words[1])):
                onebit_doa.estimate(one_window, window=1000)
        elif run_command(words):
            sys.exit(f"failed: {line}")
        print(time.process_time() - began_s, flush=True)
