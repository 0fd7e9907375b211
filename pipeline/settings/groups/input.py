"""How much of the input is taken, and how it reaches the blocks."""

from pipeline.settings import units
from pipeline.settings.option import DURATION, SWITCH, Group, one_of, option, whole


class Input(Group):
    title = "Input"

    samples: int | None = option(whole(1, 1 << 62), "Stop after this many usable snapshots.")
    duration: float | None = option(DURATION, "Stop after this much usable input, such as 10s.")
    realtime: bool | None = option(
        SWITCH, "Pace by the clock: the default for synthetic, not for replay."
    )
    align: bool = option(
        SWITCH, "Find each channel's whole-sample offset from the signal, and remove it.", False
    )
    transport: str | None = option(
        one_of("inproc", "ipc", "tcp"), "Between blocks: inproc, or ipc with --processes."
    )
    processes: bool = option(SWITCH, "Run each block as its own process.", False)

    def most_snapshots(self, rate_hz: float | None) -> float:
        """Returns how many snapshots are wanted, which is infinite if the input is not limited."""
        most = float(self.samples or "inf")
        if self.duration is None:
            return most
        return min(most, units.Span(self.duration, True).snapshots(rate_hz, "--duration"))
