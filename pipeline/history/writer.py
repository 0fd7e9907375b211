"""Takes what the pipeline hears, and writes it in a thread, so that no disk holds up a bearing."""

import itertools
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.errors import InputError, RunError
from blocks.core.site import DEFAULT_NAME
from pipeline.files import Outage
from pipeline.history import digests
from pipeline.history.alerts import raise_alerts, raise_silence
from pipeline.history.file import HistoryFile, SetAsideError
from pipeline.history.query import events_numbered
from pipeline.history.rows import Channel, Event, Progress, Stretch
from pipeline.history.store import Store, Stored, Tallies
from pipeline.settings.alerts import Rule

_COMMIT_EVERY_S = 0.5
_MOST_WAITING_EMISSIONS, _MOST_WAITING_TALLIES = 50_000, 10_000
_MOST_AT_ONCE, _MOST_IDENTITIES = 2000, 5000


@dataclass
class _Backlog:
    """Of each emission and stretch, only the latest state waits."""

    emissions: dict[object, Progress] = field(default_factory=dict)
    tallies: dict[tuple[int, tuple[Channel, ...]], Floats] = field(default_factory=dict)
    stretches: dict[object, Stretch] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.emissions or self.tallies or self.stretches)

    def add(
        self, emissions: Iterable[Progress], tallies: Tallies, stretches: Iterable[Stretch]
    ) -> int:
        """Gives how many emissions it had to drop."""
        self.emissions |= {each.key: each for each in emissions}
        self.tallies |= {
            key: seconds + self.tallies.get(key, 0) for key, seconds in tallies.items()
        }
        self.stretches |= {each[:3]: each for each in stretches}
        _drop_beyond(_MOST_WAITING_TALLIES, self.tallies)
        _drop_beyond(_MOST_WAITING_TALLIES, self.stretches)
        return _drop_beyond(_MOST_WAITING_EMISSIONS, self.emissions)


def _drop_beyond(most: int, waiting: dict[Any, Any]) -> int:
    dropped = max(0, len(waiting) - most)
    for _ in range(dropped):
        del waiting[next(iter(waiting))]
    return dropped


class HistoryWriter:
    def __init__(self, file: HistoryFile, counters: Counter[str]) -> None:
        self.file, self._counters = file, counters
        file.counters = counters
        self.rules: Sequence[Rule] = ()
        self.station = DEFAULT_NAME
        self.heard_at_s: float | None = None
        """When the last window came, or the wait for the first began."""
        self.on_ended: Callable[[list[Event]], None] = lambda _: None
        """Called once with each emission, even if it could not be stored."""
        self.on_commit: Callable[[], None] = lambda: None
        self.identities: dict[object, int] = {}
        """The emitter of each recent track."""
        self._posted, self._unwritten = _Backlog(), _Backlog()
        self._posting, self._flushing = threading.Lock(), threading.Lock()
        self._ids: dict[object, int] = {}
        self._last_id = 0
        self._ended: dict[object, Event] = {}
        """Those that `on_ended` has yet to be given."""
        self._telling = threading.Lock()
        self._open: dict[object, Stored] = {}
        self._rules_met: dict[object, set[str]] = {}
        self._silences_told: dict[str, float] = {}
        self._numberings = 0
        self.crash: RunError | None = None
        """What ended its thread, for the pipeline's to raise."""
        self._outage = Outage("emissions wait in memory until it can be written")
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)

    def start(self) -> None:
        """Raises if the file is another's. Any other failure is tried again."""
        try:
            with self.file.writing():
                pass
        except OSError:
            self._counters["history_errors"] += 1
        self._thread.start()

    def post(
        self,
        emissions: Iterable[Progress] = (),
        tallies: Tallies | None = None,
        stretches: Iterable[Stretch] = (),
    ) -> None:
        """Never waits for the disk."""
        with self._posting:
            emissions = [*map(self._numbered, emissions)]
            self._ended |= {each.key: each.event for each in emissions if each.has_ended}
            if dropped := self._posted.add(emissions, tallies or {}, stretches):
                self._counters["unstored_emissions"] += dropped

    def flush(self, is_last: bool = False) -> bool:
        """Tells whether all that was posted is now stored."""
        with self._flushing:
            with self._posting:
                posted, self._posted = self._posted, _Backlog()
            waiting, stored = self._unwritten, dict[object, Event]()
            if dropped := waiting.add(
                posted.emissions.values(), posted.tallies, posted.stretches.values()
            ):
                self._counters["unstored_emissions"] += dropped
            if is_last or not self._outage.is_on:
                with self._outage.survived(self._count_failure, self.file.path):
                    while waiting or self._silences():
                        stored.update(self._commit())
            self._tell_of_the_ended(stored)
            return not waiting

    @property
    def is_writing(self) -> bool:
        return self._thread.is_alive()

    @property
    def has_unwritten(self) -> bool:
        return bool(self._unwritten)

    def stop(self, patience_s: float | None) -> int:
        """Returns how many emissions it has left unstored. `on_ended` has then had them all."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(patience_s)
        with self._posting:
            keys = {*self._posted.emissions, *self._unwritten.emissions.copy()}
            self._posted = _Backlog()
        self._tell_of_the_ended({})
        return len(keys)

    def _numbered(self, progress: Progress) -> Progress:
        """An event log gets each emission's id even while the history cannot be written."""
        highest = self.file.highest
        if self.file.log_folder is None or highest is None:
            return progress
        if progress.key not in self._ids:
            self._ids[progress.key] = self._last_id = max(self._last_id, highest.emission) + 1
        number = self._ids.pop(progress.key) if progress.has_ended else self._ids[progress.key]
        return progress._replace(event=replace(progress.event, id=number))

    def _tell_of_the_ended(self, as_stored: Mapping[object, Event]) -> None:
        """Leaves those that were posted too late for this flush to the next."""
        with self._telling:
            with self._posting:
                keys = [key for key in self._ended if key not in self._posted.emissions]
                posted = [self._ended.pop(key) for key in keys]
            if keys:
                self.on_ended([as_stored.get(*each) for each in zip(keys, posted, strict=True)])

    def _run(self) -> None:
        try:
            while not self._closing.wait(_COMMIT_EVERY_S):
                self.flush()
            self.flush(is_last=True)
        except Exception as error:
            self.crash = RunError(f"the history crashed: {type(error).__name__}: {error}")

    def _count_failure(self) -> None:
        self._counters["history_errors"] += 1

    def _silences(self) -> list[Rule]:
        """Gives the rules that have yet to tell of the present one."""
        if (heard_at_s := self.heard_at_s) is None:
            return []
        return [
            rule
            for rule in self.rules
            if 0 < rule.silent_for < time.monotonic() - heard_at_s
            and self._silences_told.get(rule.name) != heard_at_s
        ]

    def _commit(self) -> list[tuple[object, Event]]:
        """Gives the emissions that it ended, as stored. Our state changes only if it succeeds."""
        waiting, heard_at_s, silences = self._unwritten, self.heard_at_s or 0.0, self._silences()
        batch = [*itertools.islice(waiting.emissions.values(), _MOST_AT_ONCE)]
        try:
            with self.file.writing() as store:
                stored, met, ended = self._write(store, batch)
                for rule in silences:
                    raise_silence(store.db, rule, self.station, time.monotonic() - heard_at_s)
        except SetAsideError:
            self._count_failure()
            return []
        except InputError as error:  # another file has been put in its place
            raise OSError(0, str(error)) from None
        waiting.tallies, waiting.stretches, self.file.unjudged = {}, {}, []
        self._silences_told |= dict.fromkeys((rule.name for rule in silences), heard_at_s)
        for progress, own in zip(batch, stored, strict=True):
            del waiting.emissions[key := progress.key]
            self._open[key], self._rules_met[key] = own, met[own.id]
            if progress.has_ended:
                del self._open[key], self._rules_met[key]
            self.identities[progress.track] = own.emitter_id
        _drop_beyond(_MOST_IDENTITIES, self.identities)
        self.on_commit()
        return ended

    def _write(
        self, store: Store, batch: list[Progress]
    ) -> tuple[list[Stored], dict[int, set[str]], list[tuple[object, Event]]]:
        if self._numberings != self.file.numberings:  # those rows were in another file
            self._numberings, self._open = self.file.numberings, {}
        is_replay = self.file.path and self.file.most_bytes is None
        known_up_to = self.file.known_up_to if is_replay else 0
        stored = [store.put(each, self._open.get(each.key), known_up_to) for each in batch]
        raise_alerts(store.db, self.rules, self.file.unjudged, defaultdict(set))
        met = {
            own.id: {*self._rules_met.get(each.key, ())}
            for each, own in zip(batch, stored, strict=True)
        }
        raise_alerts(store.db, self.rules, stored, met)
        keys = {own.id: each.key for each, own in zip(batch, stored, strict=True) if each.has_ended}
        ended = [(keys[event.id or 0], event) for event in events_numbered(store.db, [*keys])]
        store.add_occupancy(self._unwritten.tallies)
        store.add_stretches(self._unwritten.stretches.values())
        if keys:
            digests.digest_one(store.db)
        self.file.trim(store)
        return stored, met, ended
