"""Bits from another host: the `bits:ADDRESS` source."""

import time

import msgspec

from blocks.core.errors import InputError
from blocks.core.messages import End
from blocks.core.source import Describe, Reading, Source, Status
from blocks.core.stream import Stream
from blocks.core.warn import WarnOnce
from blocks.sliding.schedule import schedule_for
from pipeline.network.codec import MalformedError
from pipeline.network.security import check_address
from pipeline.network.subscriber import subscription
from pipeline.network.wire import VersionError, Wire
from pipeline.settings import Settings

_SILENCE_S = 2.0


class RemoteBits(Source):
    # Waiting here costs nothing: a live edge drops for itself, and a replaying one waits too.
    live = False
    paced = True
    packed = True

    def __init__(self, address: str, settings: Settings, outlive_edge: bool) -> None:
        super().__init__()
        check_address(address)
        self._address = address
        self._settings = settings
        self._outlive_edge = outlive_edge
        self._warn = WarnOnce()

    def read(self, describe: Describe) -> Reading:
        wire = Wire()
        native: Stream | None = None
        stream: Stream | None = None
        heard_s = time.monotonic()
        for frames in subscription(self._address, self._settings, 16, self._discard):
            if frames is None:
                silent = time.monotonic() - heard_s > _SILENCE_S
                hint = "; if it is running, check both ends' CURVE keys"
                yield (
                    Status("waiting", f"waiting for bits from {self._address}{hint}")
                    if silent
                    else None
                )
                continue
            try:
                message = wire.decode(frames)
                if isinstance(message, End):
                    if self._outlive_edge:
                        continue
                    return
                if message.stream != native:
                    _check(message.stream)
            except VersionError as error:
                # It may yet be upgraded, so a hub waits for it as for an edge that is down.
                heard_s = time.monotonic()
                yield Status("waiting", f"cannot use the edge at {self._address}, since {error}")
                continue
            except (MalformedError, InputError) as error:
                self._discard(str(error))
                yield None
                continue
            if message.stream != native or stream is None:
                native = message.stream
                stream = describe(message.stream)
            heard_s = time.monotonic()
            yield msgspec.structs.replace(message, stream=stream)

    def _discard(self, reason: str) -> None:
        text = f"dropped a message from {self._address} ({reason}); any more are only counted"
        self._warn(text, kind="malformed")
        self.counters["malformed_messages"] += 1


def _check(stream: Stream) -> None:
    first, last = stream.geometry.search_range(stream.analysis.sector_deg)
    if not first < last:
        raise MalformedError("its sector is empty")
    schedule_for(stream.analysis, stream.format.inputs, stream.format.bank_size)
