"""The one way in which blocks are run: any number of them, joined in the calling thread.

A pipeline is one chain, or several with sockets between them.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from operator import methodcaller
from typing import NamedTuple

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.messages import Message
from pipeline.graph.report import as_user_error, total_of


class Node(NamedTuple):
    """A block in its place."""

    name: str
    block: Block
    inputs: Sequence[str]
    """The blocks whose output it takes. Several nodes may name one, which taps that link."""


Output = tuple[str, Message]
"""A message, with the name of the block that gave it."""


class Chain:
    def __init__(self, nodes: Sequence[Node], outputs: Container[str]) -> None:
        """Each node comes after its inputs. Whatever the `outputs` give leaves the chain.

        What enters the chain goes to each node that has an input outside it.
        """
        self._nodes = nodes
        self._outputs = outputs
        names = {node.name for node in nodes}
        self._entries = [node for node in nodes if not names.issuperset(node.inputs)]
        self._takers: dict[str, list[Node]] = {name: [] for name in names}
        for node in nodes:
            for name in names.intersection(node.inputs):
                self._takers[name].append(node)
        self.busy_s = {node.name: 0.0 for node in nodes}

    @property
    def counters(self) -> Counter[str]:
        return total_of(node.block.counters for node in self._nodes)

    def warm_up(self) -> None:
        for node in self._nodes:
            node.block.warm_up()

    def process(self, message: Message) -> Iterator[Output]:
        return self._give(self._entries, message)

    def idle(self, waited_s: float) -> Iterator[Output]:
        for node in self._nodes:
            yield from self._pass_on(node, lambda block: block.idle(waited_s))

    def finish(self) -> Iterator[Output]:
        for node in self._nodes:
            yield from self._pass_on(node, lambda block: block.finish())

    def close(self) -> None:
        for node in self._nodes:
            node.block.close()

    def _give(self, takers: Sequence[Node], message: Message) -> Iterator[Output]:
        for node in takers:
            own = message if node is takers[-1] else replace(message)
            yield from self._pass_on(node, methodcaller("process", own))

    def _pass_on(self, node: Node, call: Callable[[Block], Iterable[Message]]) -> Iterator[Output]:
        """Calls the node's block, and gives whatever that yields to the nodes after it."""
        takers = self._takers[node.name]
        began_s = time.perf_counter()
        try:
            for message in call(node.block):
                self.busy_s[node.name] += time.perf_counter() - began_s
                if node.name in self._outputs:
                    yield node.name, replace(message) if takers else message
                yield from self._give(takers, message)
                began_s = time.perf_counter()
        except Exception as error:
            raise as_user_error(node.name, error) from None
        self.busy_s[node.name] += time.perf_counter() - began_s


def run_in_line(blocks: Sequence[Block], messages: Iterable[Message]) -> Iterator[Message]:
    """Yields what comes out of the last block, when each feeds the next."""
    names = ["input", *(type(block).__name__.lower() for block in blocks)]
    nodes = [Node(names[n + 1], block, [names[n]]) for n, block in enumerate(blocks)]
    with contextlib.closing(Chain(nodes, names[-1:])) as chain:
        for message in messages:
            yield from (output for _, output in chain.process(message))
        yield from (output for _, output in chain.finish())
