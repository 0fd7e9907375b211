"""The pessimistic bound of several Gaussian sources, with every SNR and any elevation unknown."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from blocks.estimation.pairs import pair_elements
from blocks.joint.covariance import root_of
from blocks.joint.mixture import BY_EARLIER, BY_LATER, BY_PHASE, gaussian_mixture
from blocks.joint.steps import unmixing
from blocks.theory.bounds import Bound
from blocks.theory.geometry import Array, Floats, Geometry

_OFF_RAD = 1e-9  # just off any angle with no information, so that it stays a nuisance to the rest
_BLIND_RAD2 = 1e13


class Placed(NamedTuple):
    bearing_deg: float
    elevation_deg: float | None
    """None if it is known to be 0."""
    snr_db: float


def _heard(geometry: Geometry, sources: Sequence[Placed]) -> tuple[Array, Floats]:
    """The complex amplitudes, and the phases' derivatives as [source, angle, element]."""
    vectors = []
    for source in sources:
        b, e = math.radians(source.bearing_deg) + _OFF_RAD, 0.0
        if source.elevation_deg is not None:
            e = math.radians(source.elevation_deg) + _OFF_RAD
        x, y, level, z = math.cos(b), -math.sin(b), math.cos(e), math.sin(e)
        own = [(level * x, level * y, z), (level * y, -level * x, 0), (-z * x, -z * y, level)]
        vectors.append(own[: 2 if source.elevation_deg is None else 3])
    phases = np.array(vectors) @ (2 * np.pi * geometry.points_wavelengths.T)
    amplitudes = np.array([[10 ** (source.snr_db / 20)] for source in sources])
    return amplitudes * np.exp(1j * (phases[:, 0] + geometry.phases_rad)), phases[:, 1:]


def _variances(rows: Floats, sources: int) -> Floats:
    """From whitened [source, unknown, value], where each source's SNR comes last."""
    unmix = unmixing(rows.reshape(-1, rows.shape[2]), np.zeros(rows.shape[0] * rows.shape[1]))
    return np.asarray(np.einsum("ij,ij->j", unmix, unmix).reshape(sources, -1)[:, :-1])


def one_bit_variances(geometry: Geometry, sources: Sequence[Placed]) -> Floats:
    """[source, angle], in rad² for one snapshot."""
    heard, slopes = _heard(geometry, sources)
    by = gaussian_mixture(heard, np.zeros(2 * geometry.elements)).derivatives
    covariance = heard.T @ heard.conj()
    covariance.flat[:: geometry.elements + 1] += 1
    later, earlier = pair_elements(geometry.elements)
    turns = (slopes.take(later, 2) - slopes.take(earlier, 2)).repeat(2, axis=2)
    by_snr = by[BY_LATER] + by[BY_EARLIER]
    rows = np.concatenate([by[BY_PHASE, :, None] * turns, by_snr[:, None]], axis=1)
    root = root_of(covariance / covariance[0, 0].real)
    whitened = lapack.dtrtrs(root, rows.reshape(-1, len(root)).T, lower=1)[0].T
    return _variances(whitened.reshape(rows.shape), len(sources))


def unquantised_variances(geometry: Geometry, sources: Sequence[Placed]) -> Floats:
    """The same from full-resolution samples of a known noise power, by Slepian and Bangs."""
    heard, slopes = _heard(geometry, sources)
    own = heard[:, None, :, None] * heard.conj()[:, None, None, :]
    by_angle = 1j * own * (slopes[..., :, None] - slopes[..., None, :])
    root = np.linalg.inv(np.linalg.cholesky(own.sum(axis=0)[0] + np.eye(geometry.elements)))
    rows = root @ np.concatenate([by_angle, own], axis=1) @ root.conj().T
    return _variances(rows.reshape(*rows.shape[:2], -1).view(float), len(sources))


def joint_bounds(geometry: Geometry, sources: Sequence[Placed], window: int) -> list[Bound]:
    one_bit, unquantised = (
        f(geometry, sources) for f in (one_bit_variances, unquantised_variances)
    )
    bounds = []
    for place, source in enumerate(sources):
        own, full = float(one_bit[place, 0]), float(unquantised[place, 0])
        root_deg, *up_deg = np.degrees(np.sqrt(one_bit[place] / window)).tolist()
        blind = own > _BLIND_RAD2
        bounds.append(
            Bound(
                elements=geometry.elements,
                bearing_deg=source.bearing_deg,
                snr_db=source.snr_db,
                window=window,
                pcrlb_deg=None if blind else root_deg,
                unquantised_crlb_deg=None if blind else math.degrees(math.sqrt(full / window)),
                loss_db=None if blind else 10 * math.log10(full / own),
                pessimistic_information=0.0 if blind else 1 / own,
                unquantised_information=0.0 if blind else 1 / full,
                source=place if sources[1:] else None,
                elevation_deg=source.elevation_deg,
                elevation_pcrlb_deg=min(180.0, *up_deg) if up_deg else None,
            )
        )
    return bounds
