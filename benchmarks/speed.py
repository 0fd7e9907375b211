"""`make bench`: every timing in docs/performance.md. Name parts to run only those.

It needs Linux, 16 GB of memory and 12 GB of temporary disk, and the tests' SoapySDR packages.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks import large, live, processes, throughput, wide
from benchmarks.report import verdict_heading
from pipeline.memory import use_one_steady_heap

PARTS = {"throughput": throughput, "wide": wide, "processes": processes, "live": live}
PARTS |= {"large": large}

if __name__ == "__main__":
    use_one_steady_heap()  # as the commands do
    verdict_heading()
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name].measure(Path(folder))
