"""Takes what the pipeline hears, and writes it in a thread, so that no disk holds up a bearing."""

import contextlib
import itertools
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from msgspec.structs import replace

from blocks.core.emission import EmissionRecord, EmissionUpdate, KnownEmitters
from blocks.core.errors import InputError, RunError
from blocks.core.site import DEFAULT_NAME
from pipeline.files import Outage
from pipeline.history.alerts import raise_alerts, raise_silence
from pipeline.history.backlog import Backlog
from pipeline.history.file import HistoryFile, SetAsideError
from pipeline.history.numbering import Numbering, Renumbering
from pipeline.history.query import events_numbered
from pipeline.history.rows import Stretch
from pipeline.history.store import Numbers, Store, Stored, Tallies
from pipeline.settings.alerts import Rule

_COMMIT_EVERY_S = 0.5
_MOST_AT_ONCE = 2000  # emissions in one transaction


Recall = Callable[[KnownEmitters], Renumbering]


class HistoryWriter:
    def __init__(self, file: HistoryFile, counters: Counter[str]) -> None:
        self.file = file
        self._counters = counters
        file.counters = counters
        self.rules: Sequence[Rule] = ()
        self.station = DEFAULT_NAME
        self.heard_at_s: float | None = None
        """When the last window came, or the wait for the first began."""
        self.on_ended: Callable[[list[EmissionRecord]], None] = lambda _: None
        """Called once with each emission, even if it could not be stored."""
        self.on_commit: Callable[[], None] = lambda: None
        self._numbering = Numbering()
        self._renumberings: list[tuple[int, Renumbering]] = []
        """Those that the unwritten emissions have yet to be given, each with its file's opening."""
        self._highest_emitter = 0
        self._posted = Backlog()
        self._unwritten = Backlog()
        self._posting = threading.Lock()
        self._flushing = threading.Lock()
        self._ids: dict[object, int] = {}
        self._last_id = 0
        self._ended: dict[object, EmissionRecord] = {}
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
        for _ in range(2):  # the first may only set a damaged file aside
            try:
                with self.file.writing() as store:
                    self._numbering.read(store.db, self.file.openings)
                break
            except SetAsideError:
                self._count_failure()
            except OSError:
                self._count_failure()
                with contextlib.suppress(InputError), self.file.reading() as db:
                    self._numbering.read(db, self.file.openings)  # a locked one can still be read
                break
        self._thread.start()

    @property
    def has_emitters_to_tell(self) -> bool:
        return self._numbering.has_news

    def tell(self, recall: Recall) -> None:
        """Hands a file's emitters to the emitters block, whose numbers then hold for that file.

        Every emission that the block has reported so far must have been posted.
        """
        news = self._numbering.take_news()
        if news is None:
            return
        opening, known = news
        new_ids = recall(known)
        with self._posting:
            self._posted.renumber(new_ids)
            self._renumberings.append((opening, new_ids))

    def post(
        self,
        emissions: Iterable[EmissionUpdate] = (),
        tallies: Tallies | None = None,
        stretches: Iterable[Stretch] = (),
        highest_emitter: int = 0,
    ) -> None:
        """Never waits for the disk. No number up to `highest_emitter` will be given again."""
        with self._posting:
            self._highest_emitter = max(self._highest_emitter, highest_emitter)
            emissions = [*map(self._numbered, emissions)]
            self._ended |= {
                # Until it is stored, its emitter's number may be one that the file has for another.
                each.key: replace(each.record, emitter_id=None)
                for each in emissions
                if each.has_ended
            }
            if dropped := self._posted.add(emissions, tallies or {}, stretches):
                self._counters["unstored_emissions"] += dropped

    def flush(self, is_last: bool = False) -> bool:
        """Returns whether all that was posted is now stored."""
        with self._flushing:
            with self._posting:
                posted = self._posted
                self._posted = Backlog()
                renumberings = self._renumberings
                self._renumberings = []
            for opening, new_ids in renumberings:
                self._unwritten.renumber(new_ids)
                self._numbering.agree(opening)
            waiting = self._unwritten
            stored: dict[object, EmissionRecord] = {}
            if dropped := waiting.add(
                posted.emissions.values(), posted.tallies, posted.stretches.values()
            ):
                self._counters["unstored_emissions"] += dropped
            if is_last or not self._outage.is_on:
                with self._outage.survived(self._count_failure, self.file.path):
                    while (waiting and not self._awaits_numbers) or self._silences():
                        stored.update(self._commit())
            if stored or not self._awaits_numbers:  # or else they are about to be stored
                self._tell_of_the_ended(stored)
            return not waiting

    @property
    def is_writing(self) -> bool:
        return self._thread.is_alive()

    @property
    def has_unwritten(self) -> bool:
        return bool(self._unwritten)

    def stop(self, patience_s: float | None, recall: Recall | None = None) -> int:
        """Returns how many emissions it has left unstored. `on_ended` has then had them all.

        `recall` is as for `tell`, in case its last write finds another file.
        """
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(patience_s)
        if recall and self.has_emitters_to_tell and not self.is_writing:
            self.tell(recall)
            self.flush(is_last=True)
        with self._posting:
            keys = {*self._posted.emissions, *self._unwritten.emissions.copy()}
            self._posted = Backlog()
        self._tell_of_the_ended({})
        return len(keys)

    def _numbered(self, update: EmissionUpdate) -> EmissionUpdate:
        """Returns the update with its emission's id.

        An event log gets each emission's id even while the history cannot be written.
        """
        highest = self.file.highest
        if self.file.log_folder is None or highest is None:
            return update
        if update.key not in self._ids:
            self._ids[update.key] = self._last_id = max(self._last_id, highest.emission) + 1
        number = self._ids.pop(update.key) if update.has_ended else self._ids[update.key]
        return update._replace(record=replace(update.record, id=number))

    def _tell_of_the_ended(self, as_stored: Mapping[object, EmissionRecord]) -> None:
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

    @property
    def _awaits_numbers(self) -> bool:
        """Whether the open file has emitters of which the emitters block has yet to be told."""
        return self._numbering.is_awaited(self.file.openings)

    def _count_failure(self) -> None:
        self._counters["history_errors"] += 1

    def _silences(self) -> list[Rule]:
        """Returns the rules that have yet to tell of the present one."""
        if (heard_at_s := self.heard_at_s) is None:
            return []
        return [
            rule
            for rule in self.rules
            if 0 < rule.silent_for < time.monotonic() - heard_at_s
            and self._silences_told.get(rule.name) != heard_at_s
        ]

    def _commit(self) -> list[tuple[object, EmissionRecord]]:
        """Returns the emissions that it ended, as stored. Our state changes only if it succeeds."""
        waiting = self._unwritten
        heard_at_s = self.heard_at_s or 0.0
        silences = self._silences()
        batch = [*itertools.islice(waiting.emissions.values(), _MOST_AT_ONCE)]
        try:
            with self.file.writing() as store:
                self._numbering.read(store.db, self.file.openings)
                written = None if self._awaits_numbers else self._write(store, batch)
                for rule in silences:
                    raise_silence(store.db, rule, self.station, time.monotonic() - heard_at_s)
        except SetAsideError:
            self._count_failure()
            return []
        except InputError as error:  # another file has been put in its place
            raise OSError(0, str(error)) from None
        self._silences_told |= dict.fromkeys((rule.name for rule in silences), heard_at_s)
        self.on_commit()
        if written is None:
            return []
        stored, met, ended = written
        waiting.tallies = {}
        waiting.stretches = {}
        self.file.unjudged = []
        for update, own in zip(batch, stored, strict=True):
            del waiting.emissions[key := update.key]
            self._open[key] = own
            self._rules_met[key] = met[own.id]
            if update.has_ended:
                del self._open[key], self._rules_met[key]
        return ended

    def _write(
        self, store: Store, batch: list[EmissionUpdate]
    ) -> tuple[list[Stored], dict[int, set[str]], list[tuple[object, EmissionRecord]]]:
        if self._numberings != self.file.numberings:  # those rows were in another file
            self._numberings = self.file.numberings
            self._open = {}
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
        store.number_beyond(Numbers(emitter=self._highest_emitter))
        self.file.trim(store)
        return stored, met, ended
