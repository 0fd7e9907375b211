"""Results as rows of a Markdown table."""

import statistics
import sys
import time
from collections.abc import Callable


def heading(*titles: str) -> None:
    print("\n| " + " | ".join(titles) + " |\n|" + "---|" * len(titles), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(measure: str, measured: str, target: str, met: bool) -> None:
    """The row goes in the manual. A missed target is for whoever runs this, on standard error."""
    row(measure, measured)
    if not met:
        print(f"missed: the target is {target}", file=sys.stderr, flush=True)


def verdict_heading() -> None:
    heading("Measure", "Measured")


def median_times_s(*actions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The actions take turns, so that the machine's moods fall on all alike. One turn warms up."""
    turns = []
    for _ in range(repeats + 1):
        turn = []
        for action in actions:
            began_s = time.perf_counter()
            action()
            turn.append(time.perf_counter() - began_s)
        turns.append(turn)
    return [statistics.median(times) for times in zip(*turns[1:], strict=True)]
