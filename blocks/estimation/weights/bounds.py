"""The pessimistic Cramér-Rao bound, computed directly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.linalg import lapack

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.model.manifold import manifold_in_space, steer, unit_vectors
from blocks.estimation.model.signal import jacobian
from blocks.estimation.model.space import space_of
from blocks.estimation.statistics.pairs import hermitian, statistics_of
from blocks.estimation.weights.full import MOST_EXACT_ELEMENTS
from blocks.estimation.weights.moments import (
    FINE,
    ProductCovariance,
    mean_derivatives,
    several_nodes,
)
from blocks.estimation.weights.price import root_of

_OFF_DEG = 6e-8  # just off any angle with no information, so that it stays a nuisance to the rest
_BLIND_RAD2 = 1e13
_LARGE_ELEMENTS = 64  # R_φ then takes seconds, and 130 MB
_QUICK_NODES_PER_SOURCE, _NODES = 256, 4096


class Bound(msgspec.Struct, frozen=True, omit_defaults=True):
    """The bound on one source's bearing. Information is per snapshot, in rad⁻².

    The SNR is known, as in the paper, unless there are several sources or an elevation.
    """

    elements: int
    bearing_deg: float
    snr_db: float
    window: int
    pcrlb_deg: float | None
    """Root of the bound; None at endfire, where there is no information."""
    unquantised_crlb_deg: float | None
    loss_db: float | None
    pessimistic_information: float
    unquantised_information: float
    source: int | None = None
    """Only of several: its place among them."""
    elevation_deg: float | None = None
    """This and the next only where the elevation is unknown too."""
    elevation_pcrlb_deg: float | None = None
    """At most 180: a flat array has no information at its horizon."""


class Placed(NamedTuple):
    """A Gaussian source, for which a bound is wanted."""

    bearing_deg: float
    elevation_deg: float | None
    """None if it is known to be 0."""
    snr_db: float


def bounds_of(geometry: Geometry, sources: Sequence[Placed], window: int) -> list[Bound]:
    """Gives the bound of each of these sources, which are there together."""
    if len(sources) == 1 and sources[0].elevation_deg is None:
        one_bit, unquantised, to_bearing = _in_the_papers_case(geometry, sources[0])
    else:
        one_bit, to_bearing = one_bit_variances(geometry, sources), 1.0
        unquantised = _unquantised_variances(geometry, sources)
    bounds = []
    for place, source in enumerate(sources):
        own, full = (float(each[place, 0]) * to_bearing for each in (one_bit, unquantised))
        blind, up = not own < _BLIND_RAD2, np.degrees(np.sqrt(one_bit[place, 1:] / window))
        loss = unquantised[place, 0] / one_bit[place, 0]
        bounds.append(
            Bound(
                elements=geometry.elements,
                bearing_deg=source.bearing_deg,
                snr_db=source.snr_db,
                window=window,
                pcrlb_deg=None if blind else math.degrees(math.sqrt(own / window)),
                unquantised_crlb_deg=None if blind else math.degrees(math.sqrt(full / window)),
                loss_db=10 * math.log10(loss) if one_bit[place, 0] < _BLIND_RAD2 else None,
                pessimistic_information=0.0 if blind else 1 / own,
                unquantised_information=0.0 if blind else 1 / full,
                source=place if sources[1:] else None,
                elevation_deg=source.elevation_deg,
                elevation_pcrlb_deg=min(180.0, float(up[0])) if len(up) else None,
            )
        )
    return bounds


def one_bit_variances(
    geometry: Geometry, sources: Sequence[Placed], is_quick: bool = False
) -> Floats:
    """Gives [source, angle] in rad², for one snapshot, with every SNR unknown."""
    incident, slopes = incident_from(geometry, sources)
    rows = jacobian(gaussian(incident, np.zeros(2 * geometry.elements))[1], slopes, 0)[0]
    rows = rows.reshape(len(sources), -1, rows.shape[1])[:, : slopes.shape[1] + 1]
    rows = rows.reshape(-1, rows.shape[2])
    if geometry.elements <= (MOST_EXACT_ELEMENTS if is_quick else _LARGE_ELEMENTS):
        return _variances(_exactly_whitened(rows, incident), len(sources))
    nodes = min(_NODES, _QUICK_NODES_PER_SOURCE * len(sources)) if is_quick else _NODES
    return _variances(_nearly_whitened(rows, incident, nodes), len(sources))


def _exactly_whitened(rows: Floats, incident: Array) -> Floats:
    covariance = incident.T @ incident.conj() + np.eye(incident.shape[1])
    scales = covariance.diagonal().real ** -0.5
    root = root_of(covariance * scales * scales[:, None])
    return np.asarray(lapack.dtrtrs(root, rows.T, lower=1)[0].T)


def _nearly_whitened(rows: Floats, incident: Array, count: int) -> Floats:
    """The paper's inequality holds for any weights. These are the best mixture of a few guesses."""
    received = several_nodes(len(incident), count) @ incident
    covariance = ProductCovariance(received, np.full(count, 1 / count), np.complex64)
    once = covariance.guess(hermitian(rows).astype(np.complex64))
    guesses = statistics_of(np.concatenate([once, covariance.guess(once)], dtype=complex))
    weights = np.linalg.qr(guesses.T)[0].T.copy()
    images = [covariance.of_values(each) for each in weights]
    root = np.linalg.cholesky(weights @ np.transpose(images))
    return np.asarray(np.linalg.solve(root, weights @ rows.T).T)


def _unquantised_variances(geometry: Geometry, sources: Sequence[Placed]) -> Floats:
    """Gives the same for full-resolution samples of a known noise power."""
    return _variances(_unquantised_rows(*incident_from(geometry, sources)), len(sources))


def _unquantised_rows(incident: Array, slopes: Array) -> Floats:
    """Gives the whitened derivatives of the covariance, by Slepian and Bangs."""
    elements = incident.shape[1]
    own = incident[:, None, :, None] * incident.conj()[:, None, None, :]
    by_angle = own * (slopes[..., :, None] + slopes[..., None, :].conj())
    root = np.linalg.inv(np.linalg.cholesky(own.sum(axis=0)[0] + np.eye(elements)))
    rows = root @ np.concatenate([by_angle, own], axis=1) @ root.conj().T
    return np.asarray(rows.reshape(-1, elements**2).view(float))


def optimal_weights(responses: Array, slopes: Array, snr: float) -> tuple[Array, float]:
    """Gives R_φ⁻¹ ∂μ of one source's direction, as a matrix, and the pessimistic information."""
    # Over many pairs, the quadrature's errors average out.
    is_large = responses.size > _LARGE_ELEMENTS
    fineness, dtype, tolerance = (1, np.complex64, 1e-4) if is_large else (FINE, complex, 1e-12)
    covariance = ProductCovariance.of_one(responses, snr, fineness, dtype)
    weights, forms = covariance.solve(mean_derivatives(responses, slopes, snr)[:, :1], tolerance)
    return weights[0, 0].astype(complex), forms.item()


def _in_the_papers_case(geometry: Geometry, source: Placed) -> tuple[Floats, Floats, float]:
    """Gives both variances of the coordinate, with the SNR known, and their factor to rad²."""
    snr, coordinate = 10 ** (source.snr_db / 10), geometry.coordinate(source.bearing_deg)
    responses, slopes = steer(space_of(geometry).manifold, np.full((1, 1), coordinate))
    one_bit = np.full((1, 1), optimal_weights(responses, slopes, snr)[1])
    by_coordinate = _unquantised_rows(math.sqrt(snr) * responses, slopes)[:1]
    unquantised = by_coordinate @ by_coordinate.T
    to_bearing = max(geometry.coordinate_per_rad(source.bearing_deg), 1e-100) ** -2
    return 1 / (one_bit + 1e-100), 1 / (unquantised + 1e-100), to_bearing


def incident_from(geometry: Geometry, sources: Sequence[Placed]) -> tuple[Array, Array]:
    """Gives the complex amplitudes, and their logarithms' slopes as [source, angle, element]."""
    rises = sources[0].elevation_deg is not None
    b, e, snrs_db = np.array([(s.bearing_deg, s.elevation_deg or 0, s.snr_db) for s in sources]).T
    b, e = b + _OFF_DEG, e + _OFF_DEG * rises
    responses, slopes = steer(manifold_in_space(geometry), unit_vectors(b, e))
    tangents = [unit_vectors(b + 90) * np.cos(np.radians(e))[:, None], unit_vectors(b, e + 90)]
    return 10 ** (snrs_db[:, None] / 20) * responses, np.stack(tangents[: 1 + rises], 1) @ slopes


def _variances(rows: Floats, sources: int) -> Floats:
    """Takes whitened derivatives, in which each source's angles come before its SNR."""
    information = rows @ rows.T
    scales = np.maximum(information.diagonal(), 1e-100) ** -0.5
    inverse = np.linalg.inv(information * scales * scales[:, None] + 1e-12 * np.eye(len(rows)))
    return np.asarray(inverse.diagonal() * scales**2).reshape(sources, -1)[:, :-1]
