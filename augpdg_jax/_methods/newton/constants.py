"""`Newton`'s tuned numbers.

Penalties and damping are multiples of the objective's typical curvature. A name that ends in
`_POWER` is an exponent of `eps`.
"""

# ---- The method of multipliers

# A higher first penalty keeps the iterates nearer to feasibility, but the steps then meet sharper
# kinks where a constraint turns active.
FIRST_PENALTY = 10.0
# The dual step is taken once the descent left in `x` is below this share of the dual step's gain.
INEXACTNESS = 0.01
# The linearised problem's multipliers are believed once the descent left in `x` is below this
# multiple of the dual step's gain.
LINEAR_MODEL = 4
# A constraint's penalty grows unless its violation falls to this share between two dual steps.
PROGRESS = 0.1
# A penalty grows by this factor. Faster growth needs fewer subproblems, and makes each one harder.
PENALTY_GROWTH = 10.0
# With a larger penalty than this, the objective would be lost in the matrix's rounding.
LARGEST_PENALTY_POWER = -0.65
# A step shorter than this many units in the last place of `x` counts as no move.
STEP_ROUNDING = 16
# The method gives up after this many steps in a row that do not move `x`.
MOST_IDLE = 25

# ---- The direction

# More damping at the start is safer far from a solution, and takes longer to wear off.
FIRST_DAMPING = 1e-2
# A step size above `FULL_STEP` shows that the quadratic model is good, so the damping falls.
FULL_STEP, DAMPING_FALL = 0.5, 0.1
# A step size below `SHORT_STEP` shows that the quadratic model is poor, so the damping rises.
SHORT_STEP, DAMPING_RISE = 0.1, 4
# The damping rises by this factor when the matrix is not positive definite. A larger factor needs
# fewer factorisations, and gives shorter steps.
INDEFINITE_RISE = 10
# After a failed factorisation, the damping is at least this many times `eps`.
INDEFINITE_DAMPING = 100
# This many factorisations in one step are enough to raise the damping through its whole range.
MOST_FACTORISATIONS = 40
# A solve is repeated at most this many times because it pushes a free variable through its bound.
MOST_BOUND_CHANGES = 4
# Conjugate gradients may leave this share of the residual.
FORCING = 1e-4
# Conjugate gradients stop after this many products. Their iterate is still a descent direction.
MOST_PRODUCTS = 5000

# ---- The line search

# A step must achieve this share of the descent that its slope predicts. The value is the usual one.
ARMIJO = 1e-4
# At most this share of the first slope may remain. A strict value carries the step past the kink
# where a constraint turns active, so that the next Newton matrix includes that constraint.
WOLFE = 0.2
# The search ends when its bracket is this narrow, relative to the step. A wider bracket could end
# it short of a kink.
NARROW = 1e-3
# Each trial costs a gradient. This many halvings reach a step size of 1e-30.
MOST_TRIALS = 100

# ---- Equilibration

# Each pass costs two sets of probes, and halves the logarithm of the imbalance.
RUIZ_PASSES = 4
# The norms are only estimates, so each pass clips them to this range.
RUIZ_NORMS = (1e-4, 1e4)
