"""The constants of `change_points`. Those of the noise estimate are in `noise/constants.py`."""

import math

# --- Floating point ---
# Noise below this share of the data's range is the rounding of floats.
FLOAT_NOISE = 1e-10
# Up to this many times that rounding, the square of a reading is finite.
LARGEST_READING = 1e100
# Readings are clipped this many deviations beyond the level, or 1e30 would erase others' digits.
CLIPPING_DISTANCE = FLOAT_NOISE**-0.5
# This many readings are enough for the centre and the range of a series.
RANGE_SAMPLE = 4096
# A filled-in value has this weight, which counts only in a segment without any reading.
FILL_WEIGHT = 1e-200
# A segment whose times have less than this variance holds one reading, and so has no slope.
LEAST_TIME_VARIANCE = 1e-12

# --- Outliers ---
# A running median passes by this many outliers in a row, or half as many at an end.
LONGEST_BURST = 4
# Up to this many times the limit for an outlier, the running median may be the one at fault.
MILD_EXCESS = 2.0
# A burst gets this excess. Anything above 1 would mark it as outliers.
BURST_EXCESS = 2.0
# A walk strays from its running median by itself, so its limit is this many times as wide.
WALK_ALLOWANCE = 2.0
# A rounded reading may well lie one unit from its neighbours, so the limit is at least this many.
LEAST_OUTLIER_UNITS = 1.5
# An outlier costs this much, which only decides the side of a change on which it falls.
OUTLIER_COST = 1e-4

# --- Noise that varies ---
# No stretch counts as quieter than this share of the typical noise, lest it decide everything.
LEAST_LOCAL_NOISE = 0.1
# The variance of log |x| for Gaussian x.
LOG_VARIANCE = math.pi**2 / 8
# To bound the work, the noise may change at no more than this many evenly spaced places.
NOISE_PLACES = 2**15
# A stretch with a noise of its own has at least this many rows, which a burst of outliers has not.
SHORTEST_NOISE_STRETCH = 20
# This many readings are enough for a second estimate of the noise.
VARIANCE_SAMPLE = 2**15
# With fewer readings than this, neither a variance function nor heavy tails can be told.
LEAST_SHAPE_SAMPLE = 20
# Fisher's scoring of a variance that is linear in the level has settled after this many steps.
SCORING_STEPS = 3
# The degrees of freedom of Student's t that are tried for the steps of a walk.
STUDENT_FREEDOMS = (2, 4, 8)
# If a walk's usual step is below this many deviations, its steps are rounded or mostly drift.
LEAST_WALK_STEP = 0.1

# --- The search for segments ---
# Up to this length every start stays open. Longer series get about as much work.
EXACT_LENGTH = 2048
# However long the series, this many starts stay open for each octave of age.
LEAST_PER_OCTAVE = 3
# The rows that a rough search of a long series takes as one.
BLOCK_ROWS = 8
# Past this product of changes and rows, a fixed number of changes is found through the penalty.
MAX_LAYERED = 10**7
# The 95% point of twice the log likelihood ratio of a change's place: −2·log(1 − √0.95).
# Siegmund, "Confidence sets in change-point problems", 1988.
PLAUSIBLE = 7.352

# --- The choice of a model ---
# With fewer readings, a change cannot be told from noise.
LEAST_READINGS = 6
# Among n readings, noise alone gains 2·log n + this with a chance of about 2%.
MARGIN = 3.0
# A first search pays this share of the price, since a missed change passes for noise and hides
# further ones, while a false one goes in the next round.
LENIENCE = 0.5
# Strongly correlated noise differs from a walk only in a segment that lasts about this many times
# 1 / (1 − ρ) rows, as in the test of Dickey and Fuller.
UNIT_ROOT = 10
# Noise counts as strongly correlated above this ρ.
STRONG_CORRELATION = 0.5
# The changes and the noise are estimated in turn at most this often, in case they cycle.
MAX_ROUNDS = 10
# Room for the ratios that a walk tries, so that all models share one compiled program.
MAX_RATIOS = 16
# This many readings are enough to choose among those ratios.
WALK_SAMPLE = 2**14

# --- Walks ---
# A move of up to this many steps is one change. A longer one is a slope, with a change at each end.
LONGEST_MOVE = 12
# A move goes on while its steps exceed this many deviations.
MOVING_STEP = 2.0
# Lines replace a walk without changes if a change of theirs gains this many times its price.
# About one random walk in ten passes for such lines.
CLEAR_GAIN = 2.0
# They may have one change, or from this many readings on two. More would trace too many walks.
TWO_TURNS_LENGTH = 200

# --- Changes in spread ---
# A deviation is compared with this many around it, less the largest burst of them.
SIZE_WINDOW = 21
# It is an outlier at this many times the largest of the rest, or about 6 Gaussian deviations.
GROSS_SIZE = 5.0

# --- Seasons ---
# With fewer readings than this for each row of a season, their spacing limits its harmonics.
SPARSE_READINGS = 4
# The first guess of a season and the filling of gaps take turns this often.
FILLING_ROUNDS = 4
# A phase is closed if this share of its readings are equal, and under half of another phase's.
CLOSED_SHARE = 0.9
# It is also closed if it follows the level by less than this share of what the busier phases do,
CLOSED_RESPONSE = 0.25
# and falls short of them by this many standard errors.
CLOSED_ERRORS = 8.0
# A period that is no whole number has this many phases for each row, so rounding hardly shifts one.
PHASES_PER_ROW = 64
# The steps of Huber's estimate of a season, after which outliers have lost their pull.
HUBER_STEPS = 8
# The season and the segments are fitted in turn at most this often, in case they cycle.
MAX_SEASON_ROUNDS = 10
# A bound on the work of conjugate gradients, which usually end much sooner.
MAX_CG_STEPS = 50
# They end at this relative residual. Beyond it they would fit rounding, where the segments can
# mimic a season and the system is singular.
CG_TOLERANCE = 1e-12

# --- Warnings and printing ---
# A series of fewer readings says too little to reject every model.
LEAST_READINGS_TO_WARN = 20
# Up to this many outliers or changes draw no warning, however short the series.
TOLERATED_COUNT = 10
# Past this share, outliers are no longer exceptions.
MOST_OUTLIER_SHARE = 0.2
# Counts that are mostly 0 draw a warning once outliers hold this share of their total.
MOST_LOST_EVENTS = 0.05
# Steps of a walk that are correlated this much follow a curve.
CURVE_CORRELATION = 0.9
# To bound the work, a cycle is sought in this many rows.
SPECTRUM_ROWS = 4096
# A frequency is compared with those up to this far away.
SPECTRUM_WINDOW = 12
# It leaks into this many on each side, which are left out.
LEAKAGE = 2
# Noise gives a frequency this many times their mean power with a chance of 1 in 10 million.
PEAK_POWER = 25
# A cycle hides or mimics changes once its amplitude is this many deviations of the noise.
LEAST_AMPLITUDE = 1.5
# A long gap, in usual steps of a time index. Weekends and holidays are shorter.
LONG_GAP = 5
# The changes that a result prints, to fit on a line.
SHOWN_CHANGES = 10
