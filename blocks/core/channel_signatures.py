"""What each channel of a bank heard in one window, before any bearing is taken."""

import msgspec
import numpy as np

from blocks.core.arrays import Array, Floats

# One source looks a little different in its skirts, where it is weaker or comes and goes. Two
# sources on a circle of five differ by this share at about 5° apart.
SAME_WAVEFRONT_SHARE = 0.05
_NOISE_MARGIN = 4  # noise alone passes this in under one channel of 10,000, for three elements

_Channels = Array | int


class ChannelSignatures(msgspec.Struct, frozen=True, gc=False):
    """Each channel's wavefront, as the arcsine-corrected covariances of its element pairs."""

    detected: Array
    """[channel]: whether it holds a source."""
    pairs: Array
    """[channel, pair]: the complex covariances, scaled to unit length."""
    noise: Array
    """[channel]: the share of that length's square which is noise."""
    powers: Array
    """[channel]: the power of what the elements have in common, before the limiter."""

    @classmethod
    def of(
        cls, covariances: Floats, deviations: Floats, detected: Array, levels: Floats
    ) -> "ChannelSignatures":
        """Takes the signs' covariances as [channel, value], their sub-windows' deviations as
        [channel, sub-window, value], and each channel's mean power before the limiter."""
        pairs = np.sin(np.pi / 2 * covariances).view(complex)
        lengths = np.maximum(np.linalg.norm(pairs, axis=1), 1e-100)
        # Scatter along the covariances themselves is keying, and no noise.
        along = np.vecdot(deviations, covariances[:, None])
        variances = np.vecdot(deviations, deviations).sum(axis=1)
        variances -= np.vecdot(along, along) / (np.vecdot(covariances, covariances) + 1e-300)
        noise = variances * (np.pi / 2 / lengths) ** 2
        powers = levels * lengths / np.sqrt(pairs.shape[1])
        return cls(detected, pairs / lengths[:, None], noise, powers)

    def from_channel(self, first: int) -> "ChannelSignatures":
        """Returns those of the channels from this one on."""
        return ChannelSignatures(
            self.detected[first:], self.pairs[first:], self.noise[first:], self.powers[first:]
        )

    def likeness(self, channels: _Channels | slice, others: _Channels) -> Floats:
        """Returns the cosine between their wavefronts, as [channel, other]."""
        values = self.pairs.view(float)
        return np.asarray(np.inner(values[channels], values[others]))

    def tolerance(self, channels: _Channels, others: _Channels, share: float) -> Floats:
        """Returns how much of a channel another with the same wavefront may leave unexplained."""
        noise = np.add.outer(self.noise[channels], self.noise[others])
        return np.asarray(share + _NOISE_MARGIN * noise)

    def alike(
        self, channels: _Channels, others: _Channels, share: float = SAME_WAVEFRONT_SHARE
    ) -> Array:
        """Returns whether they hear one wavefront: 1 − cos² < share + 4 × their noise."""
        cosines = self.likeness(channels, others)
        is_explained = 1 - cosines**2 < self.tolerance(channels, others, share)
        return np.asarray((cosines > 0) & is_explained)
