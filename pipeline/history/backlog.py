"""What waits in memory to be written to a history."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from blocks.core.arrays import Floats
from blocks.core.emission import EmissionUpdate
from pipeline.history.numbering import Renumbering
from pipeline.history.rows import Channel, Stretch
from pipeline.history.store import Tallies

_MOST_WAITING_EMISSIONS = 50_000
_MOST_WAITING_TALLIES = 10_000


@dataclass
class Backlog:
    """Of each emission and stretch, only the latest state waits. Beyond a limit the oldest go."""

    emissions: dict[object, EmissionUpdate] = field(default_factory=dict)
    tallies: dict[tuple[int, tuple[Channel, ...]], Floats] = field(default_factory=dict)
    stretches: dict[object, Stretch] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.emissions or self.tallies or self.stretches)

    def add(
        self, emissions: Iterable[EmissionUpdate], tallies: Tallies, stretches: Iterable[Stretch]
    ) -> int:
        """Returns how many emissions it had to drop."""
        self.emissions |= {each.key: each for each in emissions}
        self.tallies |= {
            key: seconds + self.tallies.get(key, 0) for key, seconds in tallies.items()
        }
        self.stretches |= {each[:3]: each for each in stretches}
        _drop_beyond(_MOST_WAITING_TALLIES, self.tallies)
        _drop_beyond(_MOST_WAITING_TALLIES, self.stretches)
        return _drop_beyond(_MOST_WAITING_EMISSIONS, self.emissions)

    def renumber(self, new_ids: Renumbering) -> None:
        for key, update in self.emissions.items():
            new_id = new_ids.get(update.emitter.id, update.emitter.id)
            self.emissions[key] = update._replace(emitter=update.emitter._replace(id=new_id))


def _drop_beyond(most: int, waiting: dict[Any, Any]) -> int:
    dropped = max(0, len(waiting) - most)
    for _ in range(dropped):
        del waiting[next(iter(waiting))]
    return dropped
