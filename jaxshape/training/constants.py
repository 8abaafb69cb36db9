"""The tuning constants of `fista`, `ista` and `subgradient_descent`.

They are heuristics. Each comment gives the purpose that a new value must still serve.
"""

# The length of a step

# The first step is a guess, so steps grow fast until one proves too long.
FIRST_GROWTH = 8.0
# They then grow slowly, since each rejected step wastes a prox.
GROWTH = 1.03
# A rejected step shrinks to this share of the inverse curvature, a little inside the limit of 1.
BACKTRACK_SAFETY = 0.9
# That factor is kept in this range, so that a wild curvature neither ends nor stalls the search.
MIN_BACKTRACK_FACTOR = 0.01
MAX_BACKTRACK_FACTOR = 0.7
# The factor where no curvature can be measured, as outside the loss's domain.
DEFAULT_BACKTRACK_FACTOR = 0.25
# The limit on tries within a step, so that the search ends on every input.
MAX_BACKTRACKS = 100
# `subgradient_descent` needs only the order of the largest curvature, for its first step.
POWER_ITERATIONS = 10

# When to stop

# A move of at most this many times eps·‖w‖ is rounding: a gradient step and a prox each add a few.
ROUNDING_MULTIPLE = 16
# The residual has improved when it is below this share of the least so far. Less could be noise.
IMPROVEMENT_RATIO = 0.7
# A run ends after this many steps of rounding size without progress.
PATIENCE = 30
# A long run has slow progress to show, so it may wait one step more for each so many taken.
STEPS_PER_EXTRA_PATIENCE = 8

# The second run, which tells an optimum from a valley that is too flat for the precision

# It is made if rounding could hide a proximal gradient of this share of the loss's gradient.
MAX_HIDDEN_GRADIENT = 1e-4
# It starts with each entry changed by up to this share, which is far beyond rounding.
RESTART_PERTURBATION = 0.1
# It must end this near the first answer, relative to w, which is far nearer than it started.
RESTART_TOLERANCE = 1e-4

# Inexact proxes

# A prox on the way may stop once its own steps are this share of the solver's last one, so that
# its error is small beside the step.
PROX_SLACK = 0.03
# Proxes turn exact after this many steps without improvement, plus as many as came before those.
INEXACT_PATIENCE = 30
