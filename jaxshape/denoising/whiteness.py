"""Whether the noise of a series, picture or volume is white and of one size, in NumPy.

Three readings in a row give a slope and a bend. White noise makes both as large as itself, whereas
edges and texture give more slope than bend. So the two bound the white noise in any stratum of the
readings: a direction, a band of levels or a place. A stratum contradicts the assumption if it holds
more than the noise that was estimated, or more than another direction has room for.

A robust fit sets readings aside. Those are white only if they lie apart, as chance scatters them.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from jaxshape.denoising.constants import (
    CHANCE,
    EDGES,
    FAR_STRIDES,
    FINE_TEXTURE,
    LEAST_RUNS,
    LEVEL_BANDS,
    LONGEST_SHARING,
    MOST_PLACES,
    MOST_RUNS,
    MOST_TEXTURE_SHARE,
    RUNS_PER_PLACE,
    UNEVEN_MARGIN,
    Texture,
)
from jaxshape.noise.constants import OUTLIER_DEVIATIONS
from jaxshape.noise.recording import median

# The mean and the median of |x|, for a standard normal x.
MEAN_SIZE = math.sqrt(2 / math.pi)
MEDIAN_SIZE = 0.6744897501960817
# The slope, the wide slope and the bend, from five readings in a row.
CONTRASTS = np.array([[0.0, -1, 0, 1, 0], [-1, 0, 0, 0, 1], [0, 1, -2, 1, 0]])


class Lattice(NamedTuple):
    """Readings in their own shape, with any channels last."""

    z: np.ndarray  # NaN at a missing reading
    variances: np.ndarray | None  # the inverse weights
    axes: tuple[int, ...]  # those along which F joins neighbours


class Contradiction(NamedTuple):
    cause: str
    # What the noise of each reading adds to the variance of a long sum, at a weight of one.
    variance: np.ndarray | float


class _Spread(NamedTuple):
    size: float  # the deviation of the bends
    most: float  # an upper bound on the white noise
    least: float  # a lower bound


class _Runs(NamedTuple):
    """Runs of three readings, each around one centre."""

    centres: np.ndarray
    slopes: np.ndarray
    wide_slopes: np.ndarray  # between the two readings just outside the run
    bends: np.ndarray

    def spread(self, texture: Texture, is_chosen: np.ndarray | slice = slice(None)) -> _Spread:
        bends = self.bends[is_chosen]
        if bends.size < LEAST_RUNS:
            return _Spread(np.inf, np.inf, 0.0)
        bend = _trimmed_deviation(bends)
        if bend == 0:
            return _Spread(0.0, 0.0, 0.0)
        excess = (_trimmed_deviation(self.slopes[is_chosen]) / bend) ** 2 - 1
        texture_share = texture.per_slope * abs(excess)
        if texture.per_wide_slope:
            excess = (_trimmed_deviation(self.wide_slopes[is_chosen]) / bend) ** 2 - 1
            texture_share = max(texture_share, texture.per_wide_slope * excess)
        white = bend * (1 - texture_share) ** 0.5 if texture_share <= MOST_TEXTURE_SHARE else 0.0
        # Overlapping runs give a deviation with a relative standard error of about 1 / √n.
        margin = 1 + CHANCE / bends.size**0.5
        return _Spread(bend, bend * margin, white / margin)


def uneven_noise(lattice: Lattice, sigma: float) -> Contradiction | None:
    """How the noise departs from white noise of deviation `sigma`, if it does."""
    centres = _varying(lattice, _sample(lattice.z.size))
    runs = {axis: _runs(lattice, centres, axis) for axis in lattice.axes}
    runs = {axis: own for axis, own in runs.items() if own.centres.size >= LEAST_RUNS}
    if not runs:
        return None
    spreads = {axis: runs[axis].spread(EDGES) for axis in runs}
    whitest = max(spreads, key=lambda axis: spreads[axis].least)
    whole = spreads[whitest]
    if len(lattice.axes) == 1 and UNEVEN_MARGIN * whole.least < whole.size:
        # A series has no other axis, so readings that lie far apart take its place.
        far = (_runs(lattice, centres, whitest, stride).spread(EDGES) for stride in FAR_STRIDES)
        whole = min(far, key=lambda spread: spread.least)
    shared = [axis for axis in runs if UNEVEN_MARGIN * spreads[axis].most < whole.least]

    causes = []
    deviation: np.ndarray | float = whole.size
    reference = max(sigma, whole.size) if shared else sigma
    unshared = {axis: own for axis, own in runs.items() if axis not in shared}
    if unshared and (uneven := _noisiest_stratum(lattice, unshared, reference)):
        cause, deviation = uneven
        causes.append(cause)
    length = math.prod(_sharing_length(lattice, centres, axis, whole.size) for axis in shared)
    if shared:
        names = " and ".join(f"axis {axis}" for axis in shared)
        causes.append(f"about {length:.2g} neighbours along {names} of F share their noise")
    return Contradiction(", and ".join(causes), length * deviation**2) if causes else None


def joined_outliers(signs: np.ndarray, axes: tuple[int, ...]) -> np.ndarray | None:
    """Which outliers touch one of their own sign, if more do than chance explains.

    `signs` is 1 or −1 at an outlier, and 0 elsewhere. Corners touch too.
    """
    is_joined = np.zeros(signs.shape, bool)
    is_outlier = signs != 0
    steps = [(-1, 0, 1) if axis in axes else (0,) for axis in range(signs.ndim)]
    windows = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    offsets = [offset for offset in itertools.product(*steps) if 0 < np.count_nonzero(offset) < 3]
    for offset in offsets:
        here = tuple(windows[step] for step in offset)
        there = tuple(windows[-step] for step in offset)
        is_joined[here] |= is_outlier[here] & (signs[here] == signs[there])
    counts = np.array([np.sum(signs > 0), np.sum(signs < 0)])
    expected = counts @ (1 - (1 - counts / signs.size) ** len(offsets))
    # They come in twos, which doubles the variance of a Poisson count.
    limit = (np.sqrt(expected) + CHANCE / 2**0.5) ** 2 + CHANCE**2
    return is_joined if is_joined.sum() > limit else None


def _noisiest_stratum(
    lattice: Lattice, runs: dict[int, _Runs], sigma: float
) -> tuple[str, np.ndarray] | None:
    """In words and for each reading, the noise of strata of which one has more than `sigma`.

    Texture with a grain looks white across it, so the excess must show along every axis.
    """
    axis, first = next(iter(runs.items()))
    limit = UNEVEN_MARGIN * sigma
    divisions = _LevelBands.of(lattice, first.centres), _Places.of(lattice, first.centres)
    largest = 0.0
    for division in divisions:
        strata = division.strata(lattice, first.centres, axis)
        counts = np.bincount(strata)
        # The mean bend is quick to find, and spares most strata a closer look.
        is_suspect = np.bincount(strata, first.bends) > MEAN_SIZE * limit * counts
        for stratum in np.flatnonzero(is_suspect & (counts >= LEAST_RUNS)):
            spreads = [
                own.spread(FINE_TEXTURE, division.strata(lattice, own.centres, other) == stratum)
                for other, own in runs.items()
            ]
            if all(spread.least > limit for spread in spreads):
                largest = max(largest, *(spread.size for spread in spreads))
    if largest == 0:
        return None
    # A stratum that seems noisier still is full of edges, or too small to tell.
    maps = {
        division.name: np.minimum(_noise_map(lattice, division, runs), largest)
        for division in divisions
    }
    name = max(maps, key=lambda name: maps[name].std())
    smallest = maps[name].min()
    cause = f"the noise varies {name}, from {smallest:.2g} to {largest:.2g}"
    if UNEVEN_MARGIN * smallest > largest:
        cause = f"the noise is nearer {largest:.2g}"
    # Each division blurs what the other resolves, and too little noise misleads more than too much.
    return cause, np.max(list(maps.values()), axis=0)


def _noise_map(
    lattice: Lattice, division: "_LevelBands | _Places", runs: dict[int, _Runs]
) -> np.ndarray:
    """For each reading, the deviation of the bends in its stratum, along the noisiest axis."""
    maps = []
    for axis, own in runs.items():
        strata = division.strata(lattice, own.centres, axis)
        everywhere = division.strata(lattice, np.arange(lattice.z.size), axis)
        sizes = [own.spread(EDGES, strata == each).size for each in range(everywhere.max() + 1)]
        maps.append(np.take(sizes, everywhere))
    return np.max(maps, axis=0).reshape(lattice.z.shape)


class _LevelBands(NamedTuple):
    """Bands of equal width. A run's level is read just outside it, so its noise has no say."""

    cuts: np.ndarray
    name: str = "with the level"

    @classmethod
    def of(cls, lattice: Lattice, centres: np.ndarray) -> Self:
        # Both ends leave out fewer runs than make a stratum, so that strays stretch no band.
        ranks = [LEAST_RUNS // 2, centres.size - LEAST_RUNS // 2]
        low, high = np.sort(lattice.z.take(centres))[ranks]
        return cls(low + (high - low) / LEVEL_BANDS * np.arange(1, LEVEL_BANDS))

    def strata(self, lattice: Lattice, centres: np.ndarray, axis: int) -> np.ndarray:
        step = 2 * _step(lattice, axis)
        before = lattice.z.take(centres - step, mode="clip")
        after = lattice.z.take(centres + step, mode="clip")
        # Beside a missing reading, the other one serves alone.
        levels = (np.fmin(before, after) + np.fmax(before, after)) / 2
        return np.searchsorted(self.cuts, levels)


class _Places(NamedTuple):
    """Boxes of equal size."""

    per_axis: int
    name: str = "from place to place"

    @classmethod
    def of(cls, lattice: Lattice, centres: np.ndarray) -> Self:
        places = min(centres.size / RUNS_PER_PLACE, MOST_PLACES)
        return cls(max(round(places ** (1 / len(lattice.axes))), 2))

    def strata(self, lattice: Lattice, centres: np.ndarray, axis: int) -> np.ndarray:
        shape = lattice.z.shape
        indices = np.unravel_index(centres, shape)
        boxes = [indices[each] * self.per_axis // shape[each] for each in lattice.axes]
        return np.ravel_multi_index(boxes, [self.per_axis] * len(boxes))


def _sample(size: int) -> np.ndarray:
    """All indices, or a fixed draw of them. Even spacing could fall in step with the rows."""
    if size <= MOST_RUNS:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).integers(size, size=MOST_RUNS))


def _varying(lattice: Lattice, centres: np.ndarray) -> np.ndarray:
    """The centres that differ from a neighbour, since constant regions hold no noise."""
    steps = np.array([sign * _step(lattice, axis) for axis in lattice.axes for sign in (-1, 1)])
    neighbours = lattice.z.take(centres + steps[:, None], mode="clip")
    return centres[(neighbours != lattice.z.take(centres)).any(axis=0)]


def _step(lattice: Lattice, axis: int) -> int:
    """How far apart neighbours along the axis lie, as flat indices."""
    return math.prod(lattice.z.shape[axis + 1 :])


def _within(lattice: Lattice, centres: np.ndarray, axis: int, reach: int) -> np.ndarray:
    """The centres that have `reach` readings on both sides."""
    side = lattice.z.shape[axis]
    position = centres // _step(lattice, axis) % side
    return centres[(position >= reach) & (position < side - reach)]


def _runs(lattice: Lattice, centres: np.ndarray, axis: int, stride: int = 1) -> _Runs:
    """The sizes of the slopes and bends, scaled so that white noise keeps its deviation."""
    centres = _within(lattice, centres, axis, 2 * stride)
    indices = centres + stride * _step(lattice, axis) * np.arange(-2, 3)[:, None]
    contrasts = np.abs(CONTRASTS @ lattice.z.take(indices))
    variances = np.ones((5, 1)) if lattice.variances is None else lattice.variances.take(indices)
    is_kept = ~np.isnan(contrasts[0])
    contrasts /= np.sqrt(CONTRASTS**2 @ variances)
    return _Runs(centres[is_kept], *contrasts.compress(is_kept, axis=1))


def _trimmed_deviation(sizes: np.ndarray) -> float:
    """The root mean square, without jumps and outliers. A median would be coarse on counts."""
    kept = sizes[sizes <= OUTLIER_DEVIATIONS / MEDIAN_SIZE * median(sizes)]
    return math.sqrt(kept @ kept / kept.size)


def _sharing_length(lattice: Lattice, centres: np.ndarray, axis: int, deviation: float) -> float:
    """The sum of the noise's correlations over all lags, up to the first that is not positive."""
    length = 1.0
    for lag in range(1, min(LONGEST_SHARING, lattice.z.shape[axis] // 2)):
        inner = _within(lattice, centres, axis, lag)
        ends = np.array([inner, inner + lag * _step(lattice, axis)])
        variances = 2 if lattice.variances is None else lattice.variances.take(ends).sum(axis=0)
        squares = np.subtract(*lattice.z.take(ends)) ** 2 / (variances * deviation**2)
        squares = squares[squares < OUTLIER_DEVIATIONS**2]
        if squares.size < LEAST_RUNS or squares.mean() >= 1:
            break
        length += 2 * (1 - squares.mean())
    return length
