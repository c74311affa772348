"""The constants behind a run's status. docs/solver.md explains the tests that they belong to."""

EPSILON = 2.0**-52
STEP_ROUNDING = 8 * EPSILON
"""The relative error of an exact proximal step."""

# Checks
CHECK_INTERVAL = 4
"""The fewest rounds between two checks. One costs about as much as a cheap round."""
LONG_VECTOR, LONG_INTERVAL = 5000, 20
"""Beyond this many common coordinates a check is dear in traffic, and this is the interval."""
IDLE_FACTOR = 2
"""With no tolerance, checks only feed the log, and come this many long intervals apart."""
CHECK_SHARE, LONGEST_INTERVAL = 25, 100
"""Later they come every 1/25 of the rounds so far, and at least this often."""
BACK_OFF_SHARE = 5
"""After a refused audit, the next waits at most 1/5 of the rounds so far."""

# Convergence
COORDINATE_SLACK = 10.0
"""One coordinate may be this many tolerances off in its own units."""
PROBE_REACH = 1e3
"""A probe's step would move a coordinate this many times as far as is allowed, if nothing held it."""
GAP_SLACK = 3.0
"""The objective's first-order error may be this many tolerances."""
GROSS_SLACK = 30.0
"""The same, were no errors to cancel."""
GAP_FLOOR, GAP_ROUNDING = 1e-8, 1e-14
"""An objective near zero is measured against the first share of the work, and its error may always be the second."""
PIN_REACH, EXACT_PIN = 1e6, 1e24
"""A pin takes a coordinate this many times nearer to zero. The second serves where no cost says what is near enough."""
OWN_SHARE = 1e-2
"""An objective says nothing of that if the errors make up more than this share of it."""
LEAST_WORK = 1e-6
"""The work counts as this share of the costs at least, which may all lie in private variables."""
MINOR = 1e-2
"""A coordinate with less than this share of the work, whose spread costs next to nothing, may have that slack twice."""
STRICT_AUDITS = 2
"""In this many audits, every coordinate on which the agents plainly disagree must pass a pin."""
NOISY, NOISE = 0.1, 1e-26
"""A variable is rounding if its spread is the first share of its size, and costs the second share of the work."""
FAR = 1e7
"""Iterates start again if their work exceeds the costs by this factor, or if either exceeds the objective by it."""
STIFFEST = 100.0
"""A step's rounding counts as work too: the square of z in the norm of the penalty, over this."""
FADED = 1e-4
"""Work below this share of that square comes from forces that tend to zero, and not from costs that cancel."""
NEARER = 1e-2
"""Terms that still cancel are tried again only if the last restart cut them to this share."""
RUN_OFF = 1e9
"""A cost that has grown by this factor since the first check is also tested against the operators' own rounding."""
NUDGE, JUMP = 1e-9, 1e-3
"""It is rounding if moving z by the first share of itself changes it by the second."""

# Warm starts
TRIAL_ROUNDS = 60
"""What a solve inherits is examined after this many rounds, and so before any suspicion, or after `STRICT_AUDITS`."""
OTHER_SCALE = 1e3
"""Or if the work has changed by this factor. If some curvature has too, the solve starts again cold."""
SHRUNK = 1e9
"""So it does if the work has fallen by this factor, and a slope could fade."""

# Infeasible and unbounded
FIRST_COMPARISON = 20
"""The fewest rounds over which a residual must have stayed, to be suspected."""
TRUSTED_COMPARISONS = 3
"""This many raise no suspicion, so that a short and healthy run pays for no probes."""
STUCK = 0.1
"""A residual that changed by less than this share has stayed."""
GROWTH = 2.0
"""Work that grew by this factor between two comparisons is running off."""
DOUBTS = 2
"""After this many suspicions that no probe bore out, the penalties rest."""
REST, UNREST = 3, 4
"""A rest lasts the first of these many comparisons, and the penalties then change for the second."""
SMOOTHER, EXACT_WAY = 0.3, 1e-10
"""It is prolonged if the drift's relative error has fallen to the first share of itself, and ends at the second."""
CLEAR_WAY, SLOWER = 1e-2, 0.8
"""It also ends, for long, if that error is below the first and the drift's squared speed fell to the second share."""
ATTEMPTS = ((1e-4, 1e8), (1e-7, 1e8), (1e-4, 1e3))
"""The share of a ray below which a coordinate is left out of it, and how many times as far out as the iterates a proof
is sought. These take turns. The short reach serves once the iterates are so far out that rounding is near."""
LEAST_SIZE = 1e-12
"""A coordinate at zero counts as this share of all that runs off."""
LAST_REACH = 1e30
"""A proof is then checked at most this far out."""
FLATTEST = 1e14
"""A curvature this many times smaller than what an operator states may be its rounding."""
SAME_SLOPE = 0.1
"""The check must find this share of the proof's slope, and the proof this share of the check's."""
APART = 30.0
"""The two must be this factor apart, since the slope that rounding gives a flat cost grows with the distance."""
LEEWAY = 1e8
"""In a far step, what does not run off may grow this much."""
CANCELLED = 1e-7
"""What runs off must cancel, or agree, to this share of its size in each coordinate."""
MORE_ROOM = 1e6
"""Or else be that small beside the ray, and this many times smaller if it is given as much more room."""
WIDE = 1e3
"""The descent must be this many times what the remainder could account for."""
ROUNDING_COST = 1e-22
"""A miss whose price is below this share of the cost is rounding."""
SLIGHTEST = 1e-6
"""A problem that misses by less than this share of its size may only seem to, through rounding."""
MOST_NAMED, LEAST_PART = 8, 1e-3
"""A message names this many coordinates and constraints, if they have this share of the weightiest one's part."""

# An infimum that is not attained
CREEP, CREEPS = 1.005, 3
"""A coordinate that grew by this factor at this many comparisons in a row may be running off."""
TRAVELLED = 1e-3
"""Iterates that lately moved outwards by this share of their size converge only if the slope ends."""
AT_REST = 1e-6
"""A coordinate that moved by less than this share of its size is no part of their way."""
FIRST_OF_TRAVEL, FIRST_OF_POSITION = 1 / 8, 1 / 32
"""The slope is first measured this share of the latest travel further on, or this share of z."""
HORIZON, LEAST_HORIZON = 1e13, 1e7
"""It is followed this many times as far, or at least this many if an operator can step no further."""
GRIP = 100.0
"""The first slope would move an agent by one over this share of the distance at which it is measured."""
STEADY, STEADY_LATER = 0.999, 0.9
"""A slope is not fading if it keeps this share of itself at the first point. Each doubling squares that share, down to
the second."""
POWER_LAW = 0.1
"""A slope that keeps the same share at each doubling, within this part of it, is followed four doublings at a time."""
CLEAR_SLOPE = 30.0
"""At the first point a slope must be this many times its rounding, or it could not be seen to fade."""
SOFTER, OWN_SLOPE, OWN_SLOPE_UP_TO = 8.0, 0.3, 2.0
"""A slope is the cost's own if steps that are softer by the first factor find the second share of it. That is asked of
the points up to the third distance."""
FIRST_DROP = 0.1
"""The share of the slope that is expected at the first point. Later, an exponential through the last two says it."""
ABRUPT = 1e-2
"""A slope that is less than this share of what was expected has ended abruptly."""
STRIDE = 100.0
"""Once the slope is lost in rounding, the points are this factor apart."""
STRAIGHTEN_AT = (1e3, 1e8, HORIZON)
"""The distances at which a way is corrected. The farthest is the most exact, if the operators can take that step."""
ASKEW, STRAIGHTER = 0.3, 0.5
"""A way is corrected if a step from its far end slides by less than the first share of it, and again for as long as
each slide is at most the second share of the last."""
