"""What a block is."""

from collections import Counter
from collections.abc import Iterable

from blocks.core.messages import Message


class Block:
    """A message in, and zero or more messages out.

    A link may be tapped, so a block may change the fields of the message that it is given, but
    never what those hold. A block with two inputs tells them apart by their messages' types, and
    lines them up by sample index, since either may run ahead.
    """

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()

    def process(self, message: Message) -> Iterable[Message]:
        raise NotImplementedError

    def finish(self) -> Iterable[Message]:
        """Returns what is still owed when every input has ended."""
        return ()

    def warm_up(self) -> None:
        """Compiles its kernels now, so that the first message does not wait for them."""

    def idle(self, waited_s: float) -> Iterable[Message]:
        """Called about ten times a second, with how long no message has come to its thread."""
        return ()

    def close(self) -> None:
        """Releases what it holds. Called however the run ends."""
