"""Other places that give nearly the same phases as a source."""

import numpy as np

from blocks.joint.counting import RIVAL_CHI_SQUARE
from blocks.joint.doubts import Source
from blocks.joint.spaces import Space
from blocks.theory.geometry import Floats

_LIKE, _OWN_LOBE_STEPS, _MOST_TRIED = 0.8, 4, 24


def aliases_of(space: Space, source: Source) -> list[Floats]:
    phases = space.phases(source.place[None])[0]
    elements = len(phases)
    likeness = np.abs(space.steering @ np.exp(-1j * phases).astype(np.complex64))
    points = np.flatnonzero(likeness > _LIKE * elements)
    places, tried, found = (
        space.grid[points[np.argsort(-likeness[points])]],
        source.place,
        [*source.rivals],
    )
    for _ in range(_MOST_TRIED):
        apart = space.apart(places, tried)
        places = places[np.einsum("pa,pa->p", apart, apart) > (_OWN_LOBE_STEPS * space.step) ** 2]
        if not len(places):
            break
        tried = places[0]
        place, misfit = space.nearest(phases, tried)
        # A phase's variance, from the region along the axis that is best known
        noise = source.region[0, 0] / 4 * np.sum(space.slopes(source.place[None])[0, 0] ** 2)
        known = (source.place, *found)
        is_new = all(np.linalg.norm(space.apart(place, each)) > space.step for each in known)
        if is_new and misfit * elements < RIVAL_CHI_SQUARE * noise:
            found.append(place)
    return found
