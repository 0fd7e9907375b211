#!/usr/bin/python3
"""A GNU Radio flowgraph that feeds onebit-doa. Run it with the system's Python:

    /usr/bin/python3 examples/gnuradio_array.py
    onebit-doa run gnuradio:tcp://127.0.0.1:5555 --elements 4 --sample-rate 500k

It simulates a half-wavelength line. For a real array, put your radio's source block in place of
`simulated_elements`: the rest is only Streams to Vector, into a ZMQ sink with Pass Tags on.
"""

import argparse
import cmath
import math

from gnuradio import analog, blocks, gr, zeromq


def simulated_elements(
    graph: gr.top_block, elements: int, bearing_deg: float, rate_hz: float
) -> list[gr.basic_block]:
    emitter = blocks.throttle(gr.sizeof_gr_complex, rate_hz)
    graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, 1), emitter)
    outputs = []
    for k in range(elements):
        delay = blocks.multiply_const_cc(
            cmath.exp(-1j * math.pi * k * math.sin(math.radians(bearing_deg)))
        )
        receiver = blocks.add_cc()
        graph.connect(emitter, delay, (receiver, 0))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, 2 + k), (receiver, 1))
        outputs.append(receiver)
    return outputs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--address", default="tcp://127.0.0.1:5555")
    parser.add_argument("--elements", type=int, default=4)
    parser.add_argument("--bearing", type=float, default=25.0)
    parser.add_argument("--sample-rate", type=float, default=500e3)
    parser.add_argument("--push", action="store_true", help="a PUSH sink, in place of PUB")
    parser.add_argument("--no-tags", action="store_true", help="loss then goes unseen")
    parser.add_argument("--key", default="", help="the PUB sink's filter key")
    args = parser.parse_args()

    graph = gr.top_block()
    vectors = blocks.streams_to_vector(gr.sizeof_gr_complex, args.elements)
    for k, element in enumerate(
        simulated_elements(graph, args.elements, args.bearing, args.sample_rate)
    ):
        graph.connect(element, (vectors, k))
    common = (gr.sizeof_gr_complex, args.elements, args.address, 100, not args.no_tags, 100)
    graph.connect(
        vectors, zeromq.push_sink(*common) if args.push else zeromq.pub_sink(*common, args.key)
    )
    graph.run()


if __name__ == "__main__":
    main()
