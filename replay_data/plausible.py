"""Finds where the first samples of a file contradict what it is taken to hold."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import zero_level
from blocks.core.errors import InputError
from replay_data.blob import Blob

log = logging.getLogger("onebit_doa")

LOOKED_AT = 8192
"""Snapshots."""
_FEWEST = 256  # values, below which nothing can be judged
_WIDEST_SPREAD_BITS = 6  # between the quartiles of size: noise has 2, and a misread exponent 10
_LOUDEST = 0.4  # of full scale, for the median size: random bytes have 0.5
_SIGMAS = 5
_IMPROPER = 0.3  # an I/Q imbalance gives 0.1 at most, and unrelated real channels nearly 1


def check_sample_type(
    name: object, data: Blob, dtype: np.dtype[Any], types: Mapping[str, str]
) -> None:
    head = data.head(16 * LOOKED_AT)
    head = head[: len(head) // 16 * 16]
    if len(head) < 8 * _FEWEST or _is_like_samples(np.frombuffer(head, dtype)):
        return
    # Narrow integers pass for wide ones, but not the reverse.
    for kind, other in sorted(types.items(), key=lambda item: np.dtype(item[1]).itemsize):
        if _is_like_samples(np.frombuffer(head, other)):
            log.warning(
                "the data of %s look like %s, unless they are clipped: if so, add --sample-type %s",
                name,
                kind,
                kind,
            )
            return


def _is_like_samples(values: Array) -> bool:
    """I and Q are alike in size, the sizes are of one order, and integers have room to spare."""
    with np.errstate(all="ignore"):
        sizes = np.abs(values.astype(float) - zero_level(values.dtype)).reshape(-1, 2)
    sizes = sizes[np.isfinite(sizes).all(axis=1) & sizes.any(axis=1)]
    if len(sizes) < _FEWEST / 2:
        return not values.any()
    if values.dtype.kind == "f":
        bits = np.log2(sizes[sizes > 0])
        low, middle, high = np.quantile(bits, [0.25, 0.5, 0.75])
        if high - low > _WIDEST_SPREAD_BITS or abs(middle) > 60:
            return False
    elif np.median(sizes) > _LOUDEST * 2 ** (8 * values.itemsize - 1):
        return False
    in_phase, quadrature = np.quantile(sizes, 0.75, axis=0)
    return bool(in_phase <= 3 * quadrature and quadrature <= 3 * in_phase)


def centred(values: Array) -> Array:
    """[time, channel, I/Q] to complex [time, channel], with no mean and only finite values."""
    with np.errstate(all="ignore"):
        samples = np.ascontiguousarray(values, np.float32).view(np.complex64)[..., 0]
        samples = np.where(np.abs(samples) < 1e18, samples, 0).astype(complex)
    return np.asarray(samples - samples.mean(axis=0))


def _neighbours(later: Array, earlier: Array) -> Array:
    scale = np.linalg.norm(later, axis=0) * np.linalg.norm(earlier, axis=0) + 1e-300
    return np.asarray((later * earlier.conj()).sum(axis=0) / scale)


def check_channel_layout(
    name: object, told: str | None, interleaved: Array, sequential: Array | None
) -> None:
    """Each array is the file's beginning, as that layout reads it. A pipe has only the first.

    A doubtful file is refused if the user has not `told` its layout.
    """
    if len(interleaved) < _FEWEST or interleaved.shape[1] < 2:
        return
    mixed = centred(interleaved)
    noise = _SIGMAS / np.sqrt(len(mixed))
    # In one stream, the last channel leads on to the first just as each does to the next.
    steps = _neighbours(np.c_[mixed[:-1, 1:], mixed[1:, :1]], mixed[:-1])
    is_one_stream = np.abs(steps - steps.mean()).max() < noise * (1.05 - abs(steps.mean()))
    mixed_is_heard = np.abs(steps[:-1]).mean() > noise
    apart_is_heard = mixed_is_heard
    if sequential is not None:
        apart = centred(sequential)
        apart_is_heard = np.abs(_neighbours(apart[:, 1:], apart[:, :-1])).mean() > noise
    if told == "sequential" and mixed_is_heard and not is_one_stream:
        log.warning("the channels of %s look interleaved: if so, drop --channel-layout", name)
    elif told != "sequential" and (is_one_stream or not mixed_is_heard) and apart_is_heard:
        if told is None:
            raise InputError(
                "its channels may be stored one after another: add --channel-layout sequential, or "
                "--channel-layout interleaved if they are not"
            )
        log.warning(
            "the channels of %s look like one stream, a sample apart: if they are stored one after "
            "another, add --channel-layout sequential",
            name,
        )


def is_improper(values: Array) -> bool:
    """Whether each frequency is tied to its negative, as in real signals that are not I and Q."""
    bands = len(values) // _FEWEST
    if not bands:
        return False
    spectra = np.fft.fft(centred(values[: bands * _FEWEST]), axis=0)
    mirrored = np.roll(spectra[::-1], 1, axis=0)
    ties = np.abs((spectra * mirrored).reshape(bands, _FEWEST, -1).sum(axis=1)).sum()
    return bool(ties > _IMPROPER * (np.abs(spectra) ** 2).sum() > 0)
