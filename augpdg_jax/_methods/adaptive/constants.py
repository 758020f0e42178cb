"""`Adaptive`'s tuned numbers.

Curvatures and penalties are multiples of the objective's typical curvature. A name that ends in
`_POWER` is an exponent of `eps`.
"""

# ---- The method of multipliers

# A higher first penalty moves the multipliers faster, and makes the subproblem worse conditioned.
FIRST_PENALTY = 0.5
# Below this error the active set is mostly known, and a stiffer penalty converges faster. The
# penalty is then raised to at least `NEAR_PENALTY`.
NEAR_ERROR, NEAR_PENALTY = 1.0, 4.0
# The dual step is taken once the descent left in `x` is below this share of the dual step's gain.
INEXACTNESS = 0.4
# The penalty grows unless the squared violation falls to this share between two dual steps.
PROGRESS = 0.7
# The penalty grows by this factor. Faster growth overshoots, which slows the gradient steps.
PENALTY_GROWTH = 2
# The cap on the penalty only prevents overflow. A lower cap would be slow to prove infeasibility.
LARGEST_PENALTY_POWER = -2

# ---- The spectral step and its line search

# A step must achieve this share of the descent that its slope predicts. The value is the usual one.
ARMIJO = 1e-4
# A step may give back this share of the recent descent. Zero would make the search monotone.
MEMORY = 0.85
# The step size grows by this factor where the curvature is not positive.
STEP_GROWTH = 10
# After a rejection, the interpolated step is kept between these shares of the rejected one.
BACKTRACK = (0.05, 0.5)
# After NaN or inf there is nothing to interpolate, so the step shrinks to this share.
BACKTRACK_NONFINITE = 0.25
# A long step shows that some direction is flat. The record of the longest step decays by this
# factor at each step.
FORGETTING = 0.95
# A step shorter than this many units in the last place of `x` counts as no move.
STEP_ROUNDING = 4
# The method gives up after this many steps in a row that do not move `x`.
MOST_IDLE = 30

# ---- The diagonal preconditioner

# Every variable is assumed to have at least this curvature. With less, a variable that enters
# linearly would take wild steps.
LEAST_CURVATURE = 1e-3
# Where nothing is curved, the first step is at most this many times the size of `x`.
LONGEST_FIRST_STEP = 10
# The number of steps between rescalings doubles from the first of these to the last, because the
# scales change fastest early in a solve.
FIRST_INTERVAL, LAST_INTERVAL = 10, 200
# A scaling that was measured at an error above `FAR_ERROR` is renewed as soon as the error has
# fallen by the factor `STALE_FALL`. A smaller factor means more rescalings.
FAR_ERROR = 0.2
STALE_FALL = 10
