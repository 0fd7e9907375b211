"""Lays the user's settings over what a source knows of itself."""

import logging

from msgspec.structs import replace

from blocks.calibration.antennas import Antennas
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.source import Source
from blocks.core.stream import Stream
from blocks.core.warn import WarnOnce
from blocks.estimation.fit.search import has_grating_lobes
from blocks.sliding.schedule import schedule_for
from pipeline.array_files.loading import (
    antennas_of,
    are_learnt_by,
    calibration_of,
    learnt_in,
    listed_points,
)
from pipeline.array_files.response_report import bands_in_words
from pipeline.description.analysis import chosen_analysis
from pipeline.description.array import with_array
from pipeline.description.band import (
    check_channel_settings,
    check_conjugation,
    check_geometries,
    with_band,
)
from pipeline.description.calibration import (
    calibrated,
    check_channel_map,
    check_geometry,
    holds_only_near_hz,
    mismatches,
    with_antennas_told,
)
from pipeline.description.layout import mapped
from pipeline.description.scan import USUAL_RATE_HZ, nominal_hz, tunings_of, with_dwell, with_scan
from pipeline.description.site import with_site
from pipeline.description.summary import summary_of
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration

log = logging.getLogger("onebit_doa")

_UNCALIBRATED = (
    "the radio has been tuned or opened since it was calibrated, so bearings are flagged "
    "uncalibrated: calibrate it live, with --control"
)
_ELSEWHERE = (
    "the calibration holds only near {:g} MHz, so bearings elsewhere are flagged "
    "uncalibrated: calibrate at this frequency, or measure a response across the band"
)
_TWICE = (
    "the response was learnt with no splitter's --calibration, so it holds the receivers' phases "
    "of that day: this one is right on top only if those were 0"
)
_NOWHERE = (
    "the station has no {}, so the documents for KrakenSDR's app give 0 for that: add --latitude, "
    "--longitude and --heading, or --gpsd"
)


class Describer:
    """Reads the files that the settings name once, and gives each warning once."""

    def __init__(self, settings: Settings, watch_for_ghosts: bool = True) -> None:
        """To watch, a channel that is cut from signs has the rest of the band cut beside it."""
        self.settings = settings
        self._watch_for_ghosts = watch_for_ghosts
        self._points = listed_points(settings)
        self._calibration = calibration_of(settings)
        self._learnt = learnt_in(settings.response)
        self._antennas = antennas_of(settings, self._calibration)
        self._are_its_own = are_learnt_by(self._antennas, self._calibration, settings)
        """Whether the antennas are those that the calibration learnt."""
        self._tuning_id = self._calibration.tuning_id if self._calibration else None
        """That of the radio for which the calibration holds."""
        self.cautions: list[str] = []
        """What casts doubt on every bearing, and has no flag."""
        self._warn = WarnOnce()
        self._checked: set[object] = set()
        self._of_tuning: dict[Stream, Stream] = {}
        check_channel_settings(settings)
        if settings.spacing and settings.radius:
            raise InputError("--spacing and --radius both set the array's size: give one")
        if self._points and (settings.spacing or settings.radius or settings.element_order):
            raise InputError(
                "a table of positions fixes the array: drop --spacing, --radius and --element-order"
            )

    @property
    def channels(self) -> int | None:
        """How many a source that cannot tell should take there to be."""
        if self.settings.elements or not self.settings.channel_map:
            calibrated = len(self._calibration.phases_deg) if self._calibration else 0
            measured = self._antennas.table.elements if self._antennas else 0
            return self.settings.elements or len(self._points) or measured or calibrated or None
        return max(self.settings.channel_map) + 1

    @property
    def calibration(self) -> Calibration | None:
        return self._calibration

    @property
    def calibration_to_restore(self) -> Calibration | str | None:
        """As a setting, which knows the tuning that it holds for."""
        if self._calibration is None:
            return self.settings.calibration
        return replace(self._calibration, tuning_id=self._tuning_id or None)

    @property
    def has_delays(self) -> bool:
        return bool(self._calibration and any(self._calibration.delays_samples))

    def follow(self, before: "Describer") -> None:
        """Take over from the settings that ran before, on the same station."""
        self._warn = before._warn
        self._warn.forget(_UNCALIBRATED)
        if self._calibration == before._calibration:
            self._tuning_id = before._tuning_id

    def describe(self, native: Stream, source: Source | None = None) -> Stream:
        if self._scans(source):  # a hop must not wait for a response to be smoothed again
            if (tuned := native.with_format(tuning_id=0)) not in self._of_tuning:
                self._of_tuning[tuned] = self._described(tuned, source)
            stream = self._of_tuning[tuned].with_format(tuning_id=native.format.tuning_id)
        else:
            stream = self._described(native, source)
        if (calibration := self._calibration_for(native)) is None:
            return stream
        return stream.with_array(uncalibrated=self._is_outdated(calibration, native, stream))

    def _scans(self, source: Source | None) -> bool:
        return bool(self.settings.scan and source and source.tunable)

    def _described(self, native: Stream, source: Source | None) -> Stream:
        settings = self.settings
        stream = self._tuned(native, source)
        stream = with_scan(stream, settings) if self._scans(source) else stream
        if (
            settings.conjugate and not stream.format.is_conjugated
        ):  # a recording may have had it done
            check_conjugation(stream, settings, is_stored=bool(settings.record))
            if source and source.real:
                raise InputError(
                    "real samples have no Q: give a negative --intermediate-frequency for an "
                    "inverted spectrum, and drop --conjugate"
                )
            phases_deg = tuple(-phase for phase in stream.array.phases_deg)
            stream = stream.with_pending(conjugation=True).with_array(phases_deg=phases_deg)
        stream = mapped(stream, settings, bool(source and source.packed), self._warn)
        for each in filter(None, (self._calibration, self._learnt)):
            check_channel_map(each, stream)
        if settings.calibration == "none":
            stream = calibrated(stream, Calibration(phases_deg=[])).with_array(uncalibrated=False)
        if "none" in (settings.calibration, settings.response):
            stream = stream.with_array(response=None)
        stream = with_band(stream, source, settings, self._watch_for_ghosts)
        if calibration := self._calibration_for(native):
            stream = calibrated(stream, calibration)
        if settings.align and source and source.real:
            raise InputError("--align needs I and Q, which real samples lack: drop it")
        stream = self._with_antennas(stream, calibration)
        check_geometries(stream.channelised())
        stream = with_site(stream, source, settings, self._warn)
        stream = replace(stream, analysis=chosen_analysis(stream, source, settings))
        stream = with_dwell(stream, settings) if self._scans(source) else stream
        schedule_for(stream.analysis, stream.elements, stream.channelised().format.bank_size)
        return stream

    def check(self, source: Source) -> None:
        """Find the mistakes that do not depend on what a radio has yet to say."""
        settings = self.settings
        stream = source.expected()
        if self._scans(source):
            self._check_scan(source, stream)
            return
        if settings.frequency:
            source.check_frequency(settings.frequency)
        if source.under_way:
            return
        if source.knows_tuning:
            reach_hz = max(settings.channel_bandwidth or [0])
            reach_hz += 0 if settings.survey else max(map(abs, settings.channel_offset or [0]))
            channels = stream.format.inputs if stream else self.channels or 5
            stream = Stream(
                Format(
                    0,
                    channels,
                    settings.sample_rate or 4 * reach_hz or 1e6,
                    settings.frequency or 3e8,
                )
            )
        if stream:
            stream = self.describe(stream, source)
            if settings.frequency:
                self.warn_if_unmeasured(stream.channelised())

    def _check_scan(self, source: Source, stream: Stream | None) -> None:
        rate_hz = (
            self.settings.sample_rate or (stream and stream.format.sample_rate_hz) or USUAL_RATE_HZ
        )
        centres_hz = [tuning.centre_hz for tuning in tunings_of(self.settings, rate_hz)]
        stream = stream or Stream(Format(0, self.channels or 5))
        for centre_hz in (min(centres_hz), max(centres_hz)):
            source.check_frequency(centre_hz)
            if not source.under_way:
                self.describe(stream.with_format(frequency_hz=centre_hz), source)

    def announce(self, stream: Stream) -> None:
        """What every bearing will rest on, whether it was given or not."""
        if log.isEnabledFor(logging.INFO):
            self._warn("using " + summary_of(stream, self.settings), logging.INFO)
        if self.settings.http and not (stream.site.has_position and stream.site.has_heading):
            self._warn(
                _NOWHERE.format("heading" if stream.site.has_position else "position"), logging.INFO
            )

    def warn_about(self, stream: Stream) -> None:
        """What a user who is about to trust this stream's bearings should know."""
        key = (stream.geometry, stream.analysis, stream.format.frequency_hz)
        if key in self._checked:
            return
        self._checked = self._checked if stream.format.scan else set()
        self._checked.add(key)
        self.cautions = [
            f"the calibration was made with another {what}: use the same, or calibrate again"
            for what in (mismatches(self._calibration, stream) if self._calibration else ())
        ]
        for caution in self.cautions:
            self._warn(caution)
        self.warn_if_unmeasured(stream)
        in_the_plane = stream.analysis.elevation_deg is None
        if in_the_plane and has_grating_lobes(stream.geometry, stream.analysis.sector_deg):
            self._warn(
                "the array has grating lobes, so some bearings will be flagged ambiguous: "
                "bring the elements closer, or limit the search with --sector",
            )

    def warn_if_unmeasured(self, stream: Stream) -> None:
        response = stream.geometry.response
        antennas = self._antennas_for(stream)
        if antennas and response and not any(each.is_covered for each in response.by_bearing):
            self._warn(
                f"the response holds from {bands_in_words(antennas.table)}, so bearings "
                "outside that are flagged uncalibrated: measure it at this frequency too"
            )

    def _calibration_for(self, stream: Stream) -> Calibration | None:
        """Returns the calibration that applies to the stream, if any does.

        What a capture knows of its receivers outranks what a --response remembers of them.
        """
        known = self._calibration
        is_remembered = not self.settings.calibration
        if known and is_remembered and known.response and known.receiver_phases_deg:
            return None if stream.array.receiver_phases_deg else known
        return known

    def _antennas_for(self, stream: Stream) -> Antennas | None:
        if not (self._antennas and stream.format.scan):
            return self._antennas
        return self._antennas.taken_at(
            nominal_hz(stream.format.scan, self.settings), stream.array.wave_speed_m_s
        )

    def _with_antennas(self, stream: Stream, calibration: Calibration | None) -> Stream:
        stream = with_array(
            stream, self.settings, self._points, self._antennas_for(stream), self._warn
        )
        if calibration is None:
            return stream
        check_geometry(calibration, stream)
        includes_receiver_phases = self._antennas and self._antennas.includes_receiver_phases
        if (
            includes_receiver_phases
            and stream.array.measured_response
            and not calibration.pilots_deg
        ):
            self._warn(_TWICE)
        return with_antennas_told(stream, calibration, self._are_its_own)

    def _is_outdated(self, calibration: Calibration, native: Stream, stream: Stream) -> bool:
        """Returns whether the calibration no longer holds.

        One that does not say which tuning it is of is taken to be of the first.
        """
        self._tuning_id = self._tuning_id or stream.format.tuning_id
        if stale := bool(stream.format.tuning_id) and stream.format.tuning_id != self._tuning_id:
            self._warn(_UNCALIBRATED)
        elif then_hz := holds_only_near_hz(calibration, stream, self.settings):
            self._warn(_ELSEWHERE.format(then_hz / 1e6))
            return True
        return stale or bool(stream.format.scan and native.array.uncalibrated)

    def _tuned(self, native: Stream, source: Source | None) -> Stream:
        asked = self.settings.sample_rate, self.settings.frequency
        own = native.format.sample_rate_hz, native.format.frequency_hz
        if native.format.scan or self._scans(source):  # --frequency then only sizes the array
            asked = asked[0], None
        # The settings that cut a recording's channels hold the rate and frequency from before.
        is_cut = native.format.band and asked[0] in (None, native.format.band.input_rate_hz)
        gave_cut = (
            native.format.scan or self.settings.channel_bandwidth or _is_tuning_of(native, asked[1])
        )
        outranks = (is_cut and gave_cut) or (source and source.knows_tuning)
        first, second = (own, asked) if outranks else (asked, own)
        if asked[0] and own[0] and asked[0] != own[0] and source and not source.takes_rate:
            self._warn("the radio's own sample rate is used: set it in Heimdall")
        return native.with_format(
            sample_rate_hz=first[0] or second[0], frequency_hz=first[1] or second[1]
        ).with_array(wave_speed_m_s=self.settings.wave_speed or native.array.wave_speed_m_s)


def _is_tuning_of(stream: Stream, frequency_hz: float | None) -> bool:
    """Returns whether it is the centre from which the stream's one channel was cut."""
    if (
        not (stream.format.band and stream.format.frequency_hz and frequency_hz)
        or stream.format.bank_shape
    ):
        return False
    return abs(stream.format.frequency_hz - sum(stream.format.band.listed_hz) - frequency_hz) < 1
