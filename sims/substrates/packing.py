"""Ways to arrange cylinders: on a lattice, at random, and swollen until they abut.

Random packs and swelling follow section 3.1 of Hall and Alexander, "A tissue model of white matter
undergoing tissue swelling" (2008).
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from diffjax.core.checks import whole
from diffjax.core.errors import InputError
from diffjax.sims.substrates.packs import CylinderPack, close_pairs
from diffjax.sims.substrates.substrate import one_length

_SITES_PER_DISC = 400
_GAP = 0.005
"""The least gap between cylinders placed at random, over their radii."""


def _check_fraction(fraction: float, most: float, kind: str) -> None:
    if not 0 < fraction < most:
        raise InputError(f"a {kind} pack fills between 0 and {most:.4g}, not {fraction}")


def square_pack(radius: float, fraction: float, **options: Any) -> CylinderPack:
    """Equal cylinders on a square lattice. `options` are `axis` and `permeability`."""
    _check_fraction(fraction, np.pi / 4, "square")
    radius = one_length("radius", radius)
    return CylinderPack([[0, 0]], radius, radius * np.sqrt(np.pi / fraction), **options)


def hexagonal_pack(radius: float, fraction: float, **options: Any) -> CylinderPack:
    """Equal cylinders on a hexagonal lattice. `options` are `axis` and `permeability`."""
    _check_fraction(fraction, np.pi / np.sqrt(12), "hexagonal")
    radius = one_length("radius", radius)
    box = radius * np.sqrt(2 * np.pi / (np.sqrt(3) * fraction)) * np.array([1, np.sqrt(3)])
    return CylinderPack([-box / 4, box / 4], radius, box, **options)


def gamma_pack(
    count: int = 100,
    fraction: float = 0.7,
    *,
    shape: float = 6.91,
    scale: float = 0.2331,
    seed: int = 0,
    **options: Any,
) -> CylinderPack:
    """Cylinders with gamma-distributed radii, placed at random from the largest down.

    The box is sized to give `fraction` exactly. If placing jams, which it can near 0.7, the rest
    go into the widest gaps and all are pushed apart. `options` are `axis` and `permeability`.

    Args:
        shape: Of the gamma distribution. The mean radius is shape · scale.
        scale: In µm. The defaults are Hall's, whose paper swaps them and misprints the power of 10.
    """
    _check_fraction(fraction, 0.8, "random")
    if count != int(count) or count < 1 or not 0 < shape < np.inf:
        raise InputError("a random pack needs a whole count of 1 or more, and a positive shape")
    one_length("the mean radius, shape · scale,", shape * scale)
    rng = np.random.default_rng(whole("seed", seed, 0, 2**64))
    radii = np.sort(rng.gamma(shape, scale, int(count)))[::-1]
    side = np.sqrt(np.pi * (radii**2).sum() / fraction)
    padded = radii * (1 + _GAP)
    centres = _relax(_deposit(padded, side, rng), padded, np.full(2, side))
    if 2 * padded[0] >= side or len(close_pairs(centres, radii, np.full(2, side))[0]):
        raise InputError(
            f"these {count} cylinders cannot be packed to {fraction}: lower the fraction, or use "
            "more of them or another seed"
        )
    return CylinderPack(centres, radii, side, **options)


def _deposit(radii: np.ndarray, side: float, rng: np.random.Generator) -> np.ndarray:
    """Put each disc on a random site with room for it.

    Keeping the room at every site of a fine, jittered raster gives the result of trying again and
    again, and ends when there is no room.
    """
    across = int(np.sqrt(_SITES_PER_DISC * len(radii))) + 1
    pitch = side / across
    sites = (np.indices((across, across)) + rng.random((2, across, across))) * pitch
    room = np.full((across, across), np.inf)
    flat, centres = room.reshape(-1), np.zeros((len(radii), 2))
    for batch in np.array_split(np.arange(len(radii)), min(len(radii), 100)):
        # Even a jammed batch needs sites to choose from.
        enough = min(radii[batch[-1]], flat.max() * 0.7)
        live = np.flatnonzero(flat >= enough)
        for k in batch:
            tried = live[rng.integers(len(live), size=256)]
            if not (flat[tried] >= radii[k]).any():
                tried = rng.permutation(live)
            site = tried[np.minimum(flat[tried], radii[k]).argmax()]
            index = divmod(site, across)
            centres[k] = sites[:, index[0], index[1]]
            half = min(int(2 * radii[k] / pitch) + 2, across // 2)
            window = np.ix_(*(np.arange(i - half, i + half + 1) % across for i in index))
            dx, dy = (np.abs(axis[window] - c) for axis, c in zip(sites, centres[k]))
            distance = np.hypot(np.minimum(dx, side - dx), np.minimum(dy, side - dy))
            room[window] = np.minimum(room[window], distance - radii[k])
    return centres


def _relax(centres: np.ndarray, radii: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Push overlapping discs apart, by minimising the sum of their squared overlaps."""
    known: list[Any] = [np.full_like(centres, np.inf), None, None]
    slack = radii.mean() / 2

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = flat.reshape(-1, 2)
        if np.linalg.norm(points - known[0], axis=1).max() > slack:
            known[:] = points.copy(), *close_pairs(points, radii + slack, box)[:2]
        i, j = known[1:]
        apart = (points[j] - points[i] + box / 2) % box - box / 2
        distance = np.linalg.norm(apart, axis=1) + 1e-12
        overlap = np.maximum(radii[i] + radii[j] - distance, 0)
        forces = (apart * (overlap / distance)[:, None]).T
        slope = [np.bincount(i, f, len(radii)) - np.bincount(j, f, len(radii)) for f in forces]
        return (overlap**2).sum() / 2, np.column_stack(slope).ravel()

    options = {"maxiter": 3000, "ftol": 0, "gtol": 1e-2 * _GAP * radii.min()}
    result = minimize(energy, centres.ravel(), jac=True, method="L-BFGS-B", options=options)
    return result.x.reshape(-1, 2)


def swell(pack: CylinderPack, stages: int = 10, growth: float = 0.02) -> list[CylinderPack]:
    """A pack at each stage of Hall's oedema, the first being the pack itself.

    At each stage a cylinder's radius grows in proportion to its initial volume. Cylinders that meet
    abut along their chord, and both stop growing once it subtends over 90° in either.

    Args:
        growth: The share by which a cylinder of the mean radius grows at each stage.
    """
    if stages < 1 or not 0 <= growth < 1:
        raise InputError("swelling needs at least one stage, and a growth from 0 to 1")
    increments = growth * pack.radii**2 / pack.size
    packs = [pack]
    for _ in range(stages - 1):
        now = packs[-1]
        i, j, apart = now.contacts
        a, b = now.radii[i], now.radii[j]
        stopped = np.maximum(chord_angles(a, b, apart), chord_angles(b, a, apart)) > 90
        increments[np.r_[i[stopped], j[stopped]]] = 0
        radii = now.radii + increments
        packs.append(
            CylinderPack(pack.centres, radii, pack.box, pack.axis, permeability=pack.permeability)
        )
    return packs


def chord_angles(
    own: Float[np.ndarray, " pair"], other: Float[np.ndarray, " pair"], apart: np.ndarray
) -> Float[np.ndarray, " pair"]:
    """The angle in degrees that the chord of two overlapping discs subtends in the first."""
    distance = np.linalg.norm(apart, axis=1)
    cosine = (distance**2 + own**2 - other**2) / (2 * distance * own)
    return 2 * np.degrees(np.arccos(np.clip(cosine, -1, 1)))
