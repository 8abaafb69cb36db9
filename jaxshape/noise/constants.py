"""The constants of the noise estimate."""

# The median of |x − y| for independent standard normal x and y: √2·Φ⁻¹(3/4).
MEDIAN_DIFFERENCE = 0.9538725524089398
# A Gaussian reading lies within this many deviations, but for 3 in 1,000.
OUTLIER_DEVIATIONS = 3.0

# --- Constant regions ---
# A region grows from an element with this many ties around it and no other edge: the middle of
# five in a series, or of a cross in an image.
LEAST_TIES = 4
# It grows along ties by this many steps, to take in its own border.
GROWTH_STEPS = 3
# What is left is noise only if it has this many pairs, since fewer give no usable median.
LEAST_PAIRS = 12
# It also needs this many for each pair on its border. The thin lines of a drawing have fewer.
PAIRS_PER_BORDER_PAIR = 2
# If more than this share of those pairs tie too, as low counts do, chance explains the regions.
MOST_TIE_SHARE = 0.3

# --- Rounded and held readings ---
# This many steps are enough to recognise rounding or holding.
SAMPLE_STEPS = 4096
# Ties, moves or runs that occur this often come from the instrument, not from a few events.
LEAST_OCCURRENCES = 10
# A few runs, or a few equal steps in one direction, may be the signal. This many are not.
LEAST_RUNS = 20
# Sorted sizes of steps are compared this many ranks apart, so that a few strays hide no gap.
GAP_LAG = 10
# Jitter is at most this share of the unit of rounding, or the multiples would blur.
JITTER = 0.1
# A rule about the steps or the runs holds if fewer than this share of them break it.
EXCEPTION_SHARE = 0.1
# Readings look rounded only if at least this share of their steps are mere jitter.
LEAST_JITTER_SHARE = 0.1
# Halfway between one unit and two: a step below this many of the smallest is one unit.
ONE_UNIT_LIMIT = 1.5
# A rounded slope keeps its direction in at least this share of its steps, and noise in half.
SLOPE_SHARE = 0.75
# Rounding makes the smallest step common. Below this share of the moves, it explains no ties.
SMALLEST_STEP_SHARE = 0.25
# A run of this many times the usual length is a constant stretch, not a held reading.
LONG_RUN = 3.0
# An estimate of 0 is suspect if more than this share of the neighbours differ.
SUSPECT_SHARE = 0.1
# They must also be more than this many, which a few jumps are not.
SUSPECT_COUNT = 10

# --- Several channels ---
# Texture is taken to explain at most what lies above this share of the plain estimate.
LEAST_NOISE_SHARE = 0.8
# A difference past this many deviations of the noise is a jump or an outlier.
JUMP_DEVIATIONS = 5.0
# Faint texture correlates the channels by about this much, even where a picture is smooth.
TEXTURE_CORRELATION = 0.15
# Only a sample of at least this many pairs is halved, to keep its smoother half.
LEAST_PAIRS_TO_HALVE = 400
# The covariance is quadratic in the channels. With more than this many, they count as independent.
MOST_CHANNELS = 1024
