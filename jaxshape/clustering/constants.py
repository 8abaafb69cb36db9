"""The constants of convex clustering, in the order in which a fit meets them."""

# The graph of neighbours.

# The limit on points × columns × neighbours. A flow of so many entries takes 800 MB.
MAX_ENTRIES = 10**8
# No edge is weaker, or a stray point would stay apart for longer than whole clusters do.
LEAST_WEIGHT = 0.05
# The farthest point may be this many times as far out as a typical one, or squares would underflow.
MAX_RANGE = 1e100
# Ctrl-C waits for the pieces of a search that have begun.
QUERIES_PER_PIECE = 256

# Points on curves.

# Their dimension lies between these. A lower one means small clumps.
CURVE_DIMENSIONS = 0.75, 1.35
# It is measured at about so many points.
CURVE_SAMPLE = 128
# Further edges go to the neighbours whose ranks are these multiples of `neighbors`. The widest gap
# that chance makes among n points would hold about log n of them, so these reach well across it.
CURVE_RANKS = 2, 4, 8
# No such rank exceeds this share of the points.
MOST_RANK_SHARE = 0.1
# The least cosine between such an edge and the curve, at both ends.
LEAST_ALIGNMENT = 0.95

# The exact solver.

# With a given lam, a fit of more entries than this would take long to reach the default duality
# gap of `group_prox`.
LARGE_FIT_ENTRIES = 2**14
# The gap of such a fit, as a share of the objective. It leaves errors far below the data's spread.
LARGE_FIT_TOL = 1e-8
# Graphs are padded to at least so many edges, so that all small ones share one compiled program.
LEAST_PADDED_EDGES = 64
# An edge is long if it exceeds by this factor both the short edges and the most that its ends move.
LONG_EDGE_RATIO = 1e3
# Each solve corrects the directions of long edges by that factor, so these few reach rounding.
LONG_EDGE_SOLVES = 5
# They end sooner once no direction turns by more than this.
TURN_TOL = 1e-10

# The dual steps in NumPy.

# Steps between two tests for a stop or a restart, each of which costs about as much as a step.
STEPS_PER_ROUND = 20
# The steps end early once they move no flow by more than this share of its capacity.
FLOW_CHANGE_TOL = 1e-6
# Up to so many coordinates, a sparse product for each is faster than one product for all.
FEW_COORDINATES = 4

# The sweep of lam.

# The rounds of steps at a level: the fewest while the graph is large, and more as it shrinks.
FEWEST_ROUNDS = 3
MOST_ROUNDS = 15
# The fewest rounds on a graph of this many edges take next to no time, so smaller graphs get more.
CHEAP_EDGES = 2000
# The factor by which lam grows at a level with the fewest rounds, where each level is costly.
LARGEST_LAM_FACTOR = 1.5
# The factor falls to this as levels get cheap, which tells the last merges apart.
SMALLEST_LAM_FACTOR = 1.1
# After r rounds, an edge has fused if this share of its capacity, divided by r, is unused. The
# error of the flow falls as the rounds grow.
FUSED_SLACK = 0.3
# A full edge has fused too, if it has shrunk to this share of its length.
FUSED_LENGTH = 1e-3

# The choice of a level.

# By default a stray holds less than this share of the points,
STRAY_SHARE = 0.02
# and less than this share of an average cluster, so that many small clusters may be asked for.
STRAY_SHARE_OF_CLUSTER = 0.2
# A number of clusters stands out if it lasts while lam grows by this factor, or the fit warns.
LEAST_LIFETIME = 2.0
# Two merges whose values of lam are within this ratio happen at once, which ends the bisection.
SAME_LAM_RATIO = 1 + 1e-4

# The certificate.

# To keep clusters apart, lam falls by this factor, then by its square, and so on.
LAM_BACKOFF = 1.02
# Tries at a flow that fits. After the last, an edge that is still overfull is strengthened.
FLOW_TRIES = 4
# The rounds of dual steps between two tries, which move flow away from the overfull edges.
ROUNDS_PER_TRY = 10
# While the flow is sought, a stray's edges count as this many times stronger, to spare the others.
STRAY_STRENGTH = 100
# A full edge still conducts this share of its capacity, so that no point is cut off.
LEAST_CONDUCTANCE = 1e-3
# The share of the imbalance that conjugate gradients may leave, far below the margin that follows.
IMBALANCE_TOL = 1e-6
# Without rounding they would end within one step for each point.
GRADIENT_STEPS_PER_POINT = 10
# A strengthened edge gets this factor to spare, so that its ends are clearly fused.
WEIGHT_MARGIN = 1.05
