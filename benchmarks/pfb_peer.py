"""GNU Radio's polyphase channeliser alone, under the system's Python: FILE ELEMENTS CHANNELS.

It reads one channel after another from FILE, and prints the CPU seconds that it took, less those
of the same graph without it.
"""

import os
import sys
import time

from gnuradio import blocks, gr
from gnuradio.filter import firdes, pfb, window


def cpu_s(path: str, elements: int, channels: int, taps: list[float]) -> float:
    graph, count = gr.top_block(), os.path.getsize(path) // 8 // elements
    for element in range(elements):
        source = blocks.file_source(gr.sizeof_gr_complex, path, False, element * count, count)
        bank = pfb.channelizer_ccf(channels, taps, 1.0) if taps else None
        sink = blocks.null_sink(gr.sizeof_gr_complex)
        graph.connect(source, bank or sink)
        for channel in range(channels if bank else 0):
            graph.connect((bank, channel), (sink, channel))
    began_s = time.process_time()
    graph.run()
    return time.process_time() - began_s


if __name__ == "__main__":
    path, elements, channels = sys.argv[1], *map(int, sys.argv[2:])
    # Ours has the same edges: 6 dB down at half a width, and 88 dB down a quarter beyond.
    taps = firdes.low_pass_2(1, channels, 0.5, 0.5, 88, window.WIN_BLACKMAN_hARRIS)
    print(cpu_s(path, elements, channels, taps) - cpu_s(path, elements, channels, []))
