"""Where a pipeline's output goes."""

from blocks.core.messages import Message


class Sink:
    def open(self) -> None:
        """Called before the run begins. Making a sink opens nothing."""

    def write(self, message: Message) -> None:
        raise NotImplementedError

    def tick(self) -> None:
        """Called after every message, and ten times a second without one."""

    def finish(self) -> None:
        """The input ran out by itself."""

    def close(self) -> None:
        """Called however the run ends."""
