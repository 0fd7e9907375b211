"""The pessimistic Cramér-Rao bound (55) of stated sources, and the loss to quantisation (53)."""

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
from blocks.estimation.weights.price import covariance_root
from blocks.estimation.weights.quadrature import (
    FINE,
    CovarianceOperator,
    mean_derivatives,
    several_nodes,
)

# Sources are moved by this much, so that an angle with no information is still a nuisance to the
# other unknowns, as it is just beside that place.
_NUDGE_DEG = 6e-8
# A variance of one snapshot above this is reported as no information at all.
_NO_INFORMATION_RAD2 = 1e13
# Above this many elements, R_φ is not formed. It would take seconds, and over 130 MB.
_LARGE_ELEMENTS = 64
# The quadrature nodes for several sources on a large array.
_NODES = 4096
# The nodes for each source in a record's quick bound, which is tested to 6% of the exact one.
_QUICK_NODES_PER_SOURCE = 256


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


class StatedSource(NamedTuple):
    """A Gaussian source, for which a bound is wanted."""

    bearing_deg: float
    elevation_deg: float | None
    """None if it is known to be 0."""
    snr_db: float


def bounds_of(geometry: Geometry, sources: Sequence[StatedSource], window: int) -> list[Bound]:
    """Returns the bound of each of these sources, which are there together for `window`
    snapshots."""
    to_rad2 = 1.0
    if len(sources) == 1 and sources[0].elevation_deg is None:
        one_bit, unquantised = _variances_in_the_papers_case(geometry, sources[0])
        to_rad2 = max(geometry.coordinate_per_rad(sources[0].bearing_deg), 1e-100) ** -2
    else:
        one_bit = one_bit_variances(geometry, sources)
        incident, slopes = incident_from(geometry, sources)
        unquantised = _variances(_unquantised_rows(incident, slopes), len(sources))

    def root_deg(variance_rad2: float) -> float:
        return math.degrees(math.sqrt(variance_rad2 / window))

    bounds = []
    for d, source in enumerate(sources):
        one_bit_rad2 = float(one_bit[d, 0]) * to_rad2
        unquantised_rad2 = float(unquantised[d, 0]) * to_rad2
        is_finite = one_bit_rad2 < _NO_INFORMATION_RAD2
        # At a line's endfire the sine still has a bound, and so a loss.
        loss_db = None
        if one_bit[d, 0] < _NO_INFORMATION_RAD2:
            loss_db = 10 * math.log10(unquantised[d, 0] / one_bit[d, 0])
        elevation_pcrlb_deg = None
        if one_bit.shape[1] > 1:
            elevation_pcrlb_deg = min(180.0, root_deg(abs(one_bit[d, 1])))
        bounds.append(
            Bound(
                elements=geometry.elements,
                bearing_deg=source.bearing_deg,
                snr_db=source.snr_db,
                window=window,
                pcrlb_deg=root_deg(one_bit_rad2) if is_finite else None,
                unquantised_crlb_deg=root_deg(unquantised_rad2) if is_finite else None,
                loss_db=loss_db,
                pessimistic_information=1 / one_bit_rad2 if is_finite else 0.0,
                unquantised_information=1 / unquantised_rad2 if is_finite else 0.0,
                source=d if len(sources) > 1 else None,
                elevation_deg=source.elevation_deg,
                elevation_pcrlb_deg=elevation_pcrlb_deg,
            )
        )
    return bounds


def optimal_weights(responses: Array, slopes: Array, snr: float) -> tuple[Array, float]:
    """Returns β = R_φ⁻¹ ∂μ as a Hermitian matrix, and the pessimistic information (20), for the
    first coordinate of one source. `responses` and `slopes` are as `steer` returns them."""
    if responses.size > _LARGE_ELEMENTS:  # over so many pairs, the quadrature's errors average out
        covariance = CovarianceOperator.of_one_source(responses, snr, 1, np.complex64)
        tolerance = 1e-4
    else:
        covariance = CovarianceOperator.of_one_source(responses, snr, FINE, complex)
        tolerance = 1e-12
    by_coordinate = mean_derivatives(responses, slopes, snr)[:, :1]
    beta, information = covariance.solve(by_coordinate, tolerance)
    return beta[0, 0].astype(complex), information.item()


def one_bit_variances(
    geometry: Geometry, sources: Sequence[StatedSource], is_quick: bool = False
) -> Floats:
    """Returns the bound for one snapshot as [source, angle], in rad², with every SNR unknown.

    The angles are the bearing, and any elevation. A quick bound is approximate on smaller arrays.
    """
    incident, slopes = incident_from(geometry, sources)
    _, partials = gaussian(incident, np.zeros(2 * geometry.elements))
    rows, _ = jacobian(partials, slopes, 0)
    statistics = rows.shape[1]
    angles_and_amplitude = slopes.shape[1] + 1
    rows = rows.reshape(len(sources), -1, statistics)[:, :angles_and_amplitude]
    rows = rows.reshape(-1, statistics)
    if geometry.elements <= (MOST_EXACT_ELEMENTS if is_quick else _LARGE_ELEMENTS):
        root = covariance_root(correlation_from(incident))
        whitened = lapack.dtrtrs(root, rows.T, lower=1)[0].T
    else:
        nodes = min(_NODES, _QUICK_NODES_PER_SOURCE * len(sources)) if is_quick else _NODES
        whitened = _nearly_whitened(rows, incident, nodes)
    return _variances(whitened, len(sources))


def incident_from(geometry: Geometry, sources: Sequence[StatedSource]) -> tuple[Array, Array]:
    """Returns the complex amplitudes [source, K], and the derivatives of their logarithms by the
    bearing and any elevation, as [source, angle, K], per radian."""
    has_elevation = sources[0].elevation_deg is not None
    bearings_deg = np.array([source.bearing_deg for source in sources]) + _NUDGE_DEG
    elevations_deg = np.zeros(len(sources))
    for d, source in enumerate(sources):
        if source.elevation_deg is not None:
            elevations_deg[d] = source.elevation_deg + _NUDGE_DEG
    amplitudes = 10 ** (np.array([source.snr_db for source in sources]) / 20)

    directions, sideways, upwards = unit_vectors(
        [bearings_deg, bearings_deg + 90, bearings_deg],
        np.concatenate([elevations_deg, 0 * elevations_deg, elevations_deg + 90]),
    ).reshape(3, -1, 3)
    responses, slopes = steer(manifold_in_space(geometry), directions)
    sideways *= np.cos(np.radians(elevations_deg))[:, None]
    tangents = np.array([sideways, upwards] if has_elevation else [sideways])
    return amplitudes[:, None] * responses, tangents.swapaxes(0, 1) @ slopes


def correlation_from(incident: Array) -> Array:
    """Returns the inputs' complex correlation matrix, which is Σ_y (33) with a unit diagonal."""
    covariance = incident.T @ incident.conj() + np.eye(incident.shape[1])
    scales = covariance.diagonal().real ** -0.5
    return np.asarray(covariance * scales * scales[:, None])


def _variances_in_the_papers_case(
    geometry: Geometry, source: StatedSource
) -> tuple[Floats, Floats]:
    """Returns the one-bit and the unquantised bound on the coordinate of one source, whose SNR is
    known. Each is [1, 1], for one snapshot."""
    snr = 10 ** (source.snr_db / 10)
    direction = np.full((1, 1), geometry.coordinate(source.bearing_deg))
    responses, slopes = steer(space_of(geometry).manifold, direction)
    _, information = optimal_weights(responses, slopes, snr)
    by_coordinate = _unquantised_rows(math.sqrt(snr) * responses, slopes)[:1]
    unquantised_information = by_coordinate @ by_coordinate.T
    return np.full((1, 1), 1 / (information + 1e-100)), 1 / (unquantised_information + 1e-100)


def _nearly_whitened(rows: Floats, incident: Array, nodes: int) -> Floats:
    """Returns rows whose products are nearly (∂μ)ᵀ R_φ⁻¹ ∂μ, without solving for R_φ⁻¹ ∂μ.

    The paper's inequality (20) holds for any statistics. These are the derivatives preconditioned
    once and twice, which span most of the optimal weights.
    """
    received = several_nodes(len(incident), nodes) @ incident
    covariance = CovarianceOperator(received, np.full(nodes, 1 / nodes), np.complex64)
    once = covariance.precondition(hermitian(rows).astype(np.complex64))
    twice = covariance.precondition(once)
    guesses = statistics_of(np.concatenate([once, twice], dtype=complex))
    basis = np.linalg.qr(guesses.T)[0].T.copy()
    images = [covariance.apply_to_statistics(weights) for weights in basis]
    root = np.linalg.cholesky(basis @ np.transpose(images))
    return np.asarray(np.linalg.solve(root, basis @ rows.T).T)


def _unquantised_rows(incident: Array, slopes: Array) -> Floats:
    """Returns Σ_y^−½ ∂Σ_y Σ_y^−½ for each source's angles and power, each flattened to a row.

    Their products are the Fisher information (9) of unquantised samples with a known noise power.
    """
    elements = incident.shape[1]
    by_power = incident[:, None, :, None] * incident.conj()[:, None, None, :]
    by_angle = by_power * (slopes[..., :, None] + slopes[..., None, :].conj())
    whitener = np.linalg.inv(np.linalg.cholesky(by_power.sum(axis=0)[0] + np.eye(elements)))
    rows = whitener @ np.concatenate([by_angle, by_power], axis=1) @ whitener.conj().T
    return np.asarray(rows.reshape(-1, elements**2).view(float))


def _variances(whitened: Floats, sources: int) -> Floats:
    """Returns the diagonal of the inverse information, as [source, angle].

    `whitened` has a row for each angle of a source, and then one for its SNR.
    """
    information = whitened @ whitened.T
    scales = np.maximum(information.diagonal(), 1e-100) ** -0.5
    scaled = information * scales * scales[:, None] + 1e-12 * np.eye(len(whitened))
    variances = np.linalg.inv(scaled).diagonal() * scales**2
    return np.asarray(variances).reshape(sources, -1)[:, :-1]
