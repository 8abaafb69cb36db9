"""The constants of `denoise`. Those of the noise estimate are in `noise/constants.py`."""

from typing import NamedTuple


class Texture(NamedTuple):
    """The squared bend that texture brings, for each unit by which a squared slope exceeds it."""

    per_slope: float
    per_wide_slope: float


# --- The noise of channels ---
# Channels share one sigma, which misleads if their own differ by this factor.
UNEVEN_RATIO = 4
# A channel's own sigma is compared only if it rests on this many edges, lest chance draw a warning.
UNEVEN_COUNT = 50

# --- Huber's loss ---
# In deviations of the noise. The loss then keeps 95% of the efficiency of the mean.
HUBER_THRESHOLD = 1.345
# The variance of standard normal noise that is clipped at that threshold.
HUBER_VARIANCE = 0.7102
# Without noise the threshold is this times lam, so that a chain sheds runs of three outliers.
NOISELESS_THRESHOLD = 0.6
# An error is gross past this many deviations, or past the largest that noise alone would reach.
GROSS_ERROR = 3.5

# --- The iterative solver for channels ---
# The duality gap of a trial, as a share of the objective. It leaves errors far below the noise.
TRIAL_TOL = 1e-6
# A fit of more entries than this would take long to reach the default gap of `group_prox`.
LARGE_FIT_ENTRIES = 2**14
# It stops at this gap instead.
LARGE_FIT_TOL = 1e-8
# Several blocks have at least this much more freedom than one, so that a scan tells them apart.
LEAST_EXTRA_FREEDOM = 1e-3

# --- Choosing lam by SURE ---
# The grid of lam starts here, in octaves from the lam that moves an element by one deviation.
LOWEST_OCTAVE = -3
# It ends here, where any signal that fits in memory is one block.
HIGHEST_OCTAVE = 30
# SURE hardly changes within such a part of an octave.
PLACES_PER_OCTAVE = 3
# The first trial is at octave 1, near which most noise has merged.
FIRST_PLACE = (1 - LOWEST_OCTAVE) * PLACES_PER_OCTAVE
# The least value is usually near, so this many trials go downhill by single places.
SHORT_STEPS = 3
# Later steps span an octave.
LONG_STEP = PLACES_PER_OCTAVE
# With fewer blocks SURE is jagged, and the grid is scanned.
FEW_BLOCKS = 256
# A scan covers this many places below the best one, which the smoothing needs.
PLACES_BELOW_BEST = 12
# Values within this many of SURE's own deviations of the least are as good as tied.
NEAR_TIE = 2.0
# Among them, the lowest point of a curve smoothed over this many octaves is the better choice.
SMOOTHING_OCTAVES = 0.8
# In deviations. A smaller offset rounds too little to matter, and the best trial is then the fit.
LARGE_OFFSET = 256
# The table of a longer series outgrows the cache, and the few fits of a walk downhill cost less.
LONGEST_TABULATED = 2**15

# --- Checking what SURE assumed ---
# In standard errors. Chance goes so far in about one stratum of a thousand.
CHANCE = 3.0
# A whole picture is mostly edges. Each gives three times as much squared slope as squared bend.
EDGES = Texture(0.5, 0.0)
# One stratum may be all fine texture. If readings k apart correlate by rᵏ, the squared bend is
# 1 − 4r/3 + r²/3, and the squared slopes are 1 − r² and 1 − r⁴. This is for r = 0.4.
FINE_TEXTURE = Texture(1.63, 1.14)
# Where texture explains more of the bends, the rest says more about that model than about noise.
MOST_TEXTURE_SHARE = 0.5
# Heavy tails and the pooling of channels put the estimate of sigma up to a fifth below the noise.
UNEVEN_MARGIN = 1.25
# With fewer runs of three readings, chance leaves no lower bound on the noise worth having.
LEAST_RUNS = 64
# This many measure a stratum of a hundredth of the readings, so larger data are sampled.
MOST_RUNS = 2**14
# Noise that grows in step with the level changes little within each of this many bands.
LEVEL_BANDS = 6
# A place has about this many runs, which give its noise to 6%.
RUNS_PER_PLACE = 256
# More places would be small enough for one patch of fine texture to fill.
MOST_PLACES = 16
# Readings of a series this far apart share little noise, and few waves look white at all three.
FAR_STRIDES = (6, 10, 16)
# Correlations are summed over at most this many lags, since each adds its own error.
LONGEST_SHARING = 32
# A better lam is sought in steps of this factor, within which the error changes little.
MENDING_FACTOR = 2**0.5
# That search ends after this many steps without a gain.
MENDING_PATIENCE = 3
# It spans at most this many steps, or a factor of a million.
MENDING_STEPS = 40
# A warning needs a gain of this share of the better fit's variance: at most a fifth in its error.
LEAST_GAIN = 0.5

# --- Choosing lam by the number of blocks ---
# The search covers this factor each way from the lam that moves an element across the data.
SEARCH_RANGE = 2.0**48
# The relative precision of lam is this times the number of elements, since their proxes cost more.
PRECISION_PER_ELEMENT = 1e-7
# However many elements there are, it is at least this fine.
COARSEST_PRECISION = 0.01
# Over so small a relative change of lam, a block is taken not to merge and split again.
SHORT_INTERVAL = 0.01
# Bisection moves by this factor until it has passed the target.
BRACKETING_FACTOR = 4
# It gives up at this factor each way, so that it ends where no lam reaches the target.
BISECTION_RANGE = 2.0**40
# An iterative solver cannot tell the blocks of lams that are relatively closer than this.
BISECTION_PRECISION = 1e-4

# --- The concave penalty ---
# Most of the gain of reweighting comes in its first rounds (Candès, Wakin and Boyd, 2008).
REWEIGHTING_ROUNDS = 3
# The pairs to try: g in deviations of the noise, and lam as a multiple of the plain fit's.
CONCAVE_CANDIDATES = ((1, 1.4), (1, 2), (1, 2.8), (3, 1), (3, 1.4), (3, 2), (9, 1))
# In deviations. The exact derivative is too erratic, since the rounds nearly jump with z.
PERTURBATION = 0.3
# SURE prices a degree of freedom at 2σ². Texture inflates the estimate of σ², and the perturbation
# that of the freedom, each by about a tenth, which would flatten photographs.
FREEDOM_PRICE = 1.6
