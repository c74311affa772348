"""The constants that decide how many rounds a run takes. Those that decide its status are in `termination`."""

RELAXATION = 1.7
"""How much further than the plain round an accelerated one goes. The theory allows anything below 2."""
STRETCH = 0.9
"""The largest eigenvalue of D^-1 L in an accelerated round. The theory allows anything up to 1."""

# Windows and extrapolation
SAMPLES = 20
"""The iterates in a window."""
FEWEST_SAMPLES = 4
WARM_SAMPLES = 10
"""In the first window of a solve that starts from the last answer."""
WINDOW_ENTRIES = 500_000
"""Long vectors get fewer samples, further apart, so that samples times dimension stays within this."""
LAG = 8
"""Samples are spaced so that about this many are taken while a sum travels."""
WIDENING, WIDEST = 8, 8
"""After this many windows the first spacing is added once more, up to this many times it."""
SETTLING = 50
"""The number of windows after which changes have shrunk to a quarter."""
REACH = 1e9
"""How far a jump may go at first, in steps. It never binds in practice; it makes the jumps summable."""
RIDGE = 1e-12
"""Pulls the extrapolation towards the newest iterate."""
ROUNDING_MOVE = 1e-14
ROUNDING_TRAVEL = ROUNDING_MOVE * ROUNDING_MOVE
"""A move below the first share of the state is rounding, and following it would wreck a good penalty."""

# Balancing the penalty
BALANCE_POWER = 0.5
"""The share of the way to balance, on a logarithmic scale, that one change of a common penalty goes."""
LARGEST_CHANGE = 10.0
"""The largest factor of one change."""
SMALLEST_CHANGE = 1.5
"""A smaller change is not worth the agents' new factorisations."""
PRIOR = 1e-2
"""Directions that moved less than this share of the average follow the average."""
ONE_SIDED = 1e3
"""A coordinate's travel is one-sided if its square in z is this many times that in the duals, or the reverse."""
UNMOVED = 0.05
"""A squared residual that keeps this share of itself has not answered to a change of penalty."""
UNEASED = 1e-4
"""The same where z does the travel. Down a steep cost the imbalance does fall, but z grows far too slowly."""
MOST_SQUARINGS = 2
"""While both hold, the change grows from LARGEST_CHANGE by squaring, at most this often."""
PENALTY_RANGE = 1e60
"""A penalty stays between this and its inverse, so that a run with no solution does not overflow."""
LARGEST_CONDITION = 1e9
"""Of a full penalty's correlation matrix."""
FULL_METRIC_LIMIT = 400
"""Beyond this many coordinates a dense metric costs more per round than it saves."""
WIDEST_DISAGREEMENT = 1e3
"""A multiplier's first curvature is at most this many times the least that an agent states."""
NEGLIGIBLE_COMPLIANCE = 1e-22
"""Unless that is below this share of the mean, and so comes from coefficients that are rounding noise."""
METRIC_RIDGE = 1e-6
"""Added to the metric's correlation matrix, so that collinear columns leave it invertible."""

# A penalty for each link
FIRST_LINK_SHARE = 0.5
"""A link's first penalty, as a share of the mean curvature of the coordinate's holders."""
LONE_SHARE = 1e-6
"""The same for a coordinate that one agent holds alone, which needs a penalty only to keep its step well posed."""
LINK_STRETCH = 0.99
"""As `STRETCH`. The bound that each agent can check alone is rarely reached, so it needs less margin."""
LINK_SOFTNESS = 3.0
"""The weight of z's squared travel against the duals'. Linear programs do better a little on the soft side."""
WARM_UP_WINDOW = 10
"""The rounds between changes at the start, when the links adapt with no extrapolation to wait for."""
WARM_UP_WINDOWS = 3
"""The fewest of those windows. There are more on a graph whose sums take long."""

# Inexact steps
FIRST_INEXACTNESS = 1e-4
"""delta_0 of criterion (B2). Extrapolation reads differences of steps, so errors must stay far below a step."""
INEXACTNESS_STAGE = 1000
"""The rounds for which one delta_k holds."""

# Solving again
RETUNING_SOFTNESS = 2.0
"""As LINK_SOFTNESS, for solves that are cut short. Under a far too stiff penalty both sides travel about equally."""
SMALLEST_RETUNING = 2.0
"""They measure the balance only roughly, and so make no smaller change."""
RETUNING_SOLVES = 10
"""Each of the first this many may change the penalties. After that, so many do together."""
MOST_DRIFT = 1e3
"""They change a penalty by at most this factor from what the last whole solve found,"""
MOST_DRIFT_UNTUNED = 1e6
"""or by this from its first estimate."""
WINDUP, SETTLED_ROUNDS = 4.0, 100
"""Unfinished solves that multiply z or the duals by this, in at least this many rounds, lose their state when the data
changes."""
WILD = 1e9
"""So does one solve that multiplies the state by this, as a sensor's overflow code does."""
