"""The method's constants, which are all free of units.

A name that ends in `_POWER` is an exponent of the machine epsilon `eps`. "W&B" marks a value from
Wächter and Biegler 2006. The other values were chosen on the reference problems.
"""

# The first constants define "small", "near" and "often" for every rule that needs such a word.
ROUNDING = 10  # A relative difference of this many `eps` is taken for rounding.
FAINT_POWER = 0.67  # A term this small is still clear of rounding, and changes almost nothing.
NEGLIGIBLE_POWER = 0.4  # A violation, a multiplier or a curvature this small is taken for zero.
SMALL = 1e-3  # A relative move or violation below this is no reason to change course.
NEAR = 0.1  # Within this share of a scale, a local model is believed.
PROGRESS = 0.9  # An error has made progress once it has fallen to this share.
CONTRACTION = 0.5  # Newton's steps shrink at least this quickly near a regular solution.
TREND = 3  # Something that happens in this many steps in a row is taken for a trend.
REDUCTION = 0.2  # A quantity that must shrink, but not collapse, is multiplied by this (W&B).
TRIES = 3  # Each remedy is tried this many times before the next remedy is tried.

# The start
PUSH = 1e-2  # The start lies at least this share of a scale from each bound (W&B).
DEEP_PUSH = 0.3  # Slacks, and a quadratic program's start, are pushed this share of a scale.
BARRIER = 0.1  # The first `mu` is this share of the objective's scale (W&B).
QUADRATIC_BARRIER = 0.4  # A quadratic program's first `mu` is larger, to match its deeper start.
WARM_ERROR = 0.3  # Given multipliers are dropped as misleading if their mean error exceeds this.
WARM_BARRIER = 1e-5  # A larger first `mu` would push a warm start off its active constraints.
JAMMED = 0.03  # A step has jammed if the boundary cuts its size below this.
MOST_ENLARGEMENT = 100.0  # A cramped start's scales grow by at most this factor at a time.

# Newton's equations
MOST_CURVATURE = 10  # The Lagrangian's scale is at most this many times the objective's.
# Curved constraints are softened by this share of the error. A larger share slows convergence.
STABILISATION = 1e-4
HINDRANCE = 0.1  # A proximal term is lowered if it leaves this share of a residual.
# Below this share of the constraints' proximal term, the factor has no accurate digits left.
LEAST_DUAL = 1e-8
FIRST_DAMPING = 1e-3  # The inertia is first corrected by this share of the Hessian's scale.
# The damping grows by this factor until the inertia is right. Faster growth saves factorisations,
# but overshoots and costs steps.
DAMPING_GROWTH = 4
DAMPING_DECAY = 3  # A step first tries the most recent damping divided by this (W&B).
MOST_DAMPING = 1e20  # If this much damping leaves the inertia wrong, the step has broken down.
MARQUARDT_FACTOR = 10.0  # Each kind of regularisation adapts by this factor at a time.
# Poor steps raise the damping only this far, since more would make the steps too short.
MOST_MARQUARDT = 1e2

# The barrier parameter
BOUNDARY = 0.99  # A step may go at least this share of the way to the boundary (W&B).
LEAD = 0.05  # In the free mode, `mu` stays above this share of the squared error.
CENTRED = 10.0  # A barrier problem is solved once its error is this many times `mu` (W&B).

# The line search
ARMIJO = 1e-4  # A step must give this share of the descent that its slope promises.
HALVINGS = 2  # A refused step is halved this many times, and then cut faster to save passes.
FUNNEL = 10.0  # At first, the violation may grow to this many times the start's violation.
WATCHED_STEPS = 5  # A step that was taken on trust must pay off within this many steps.

# The active-set steps
# Active-set steps are first tried below this error. After a failure, they are tried again once the
# error has shrunk by this factor.
CROSSOVER = 2e-2
BLOW_UP = 10  # A step this many times longer than the shortest so far shows a wrong active set.
# A ratio of successive step lengths in this range shows linear convergence. At a k-fold root, each
# of Newton's steps is `1 - 1/k` times the step before it.
LINEAR_RATES = 0.45, 0.97

# Giving up
IDLE = 30  # After this many steps without progress, the steps have stalled.
ATTEMPT_STEPS = 250  # After this many steps, a new start is more promising than going on.
COLLISIONS = 10  # This many refusals of damped steps show a kink. Huber's loss can cause nine.
# If the kink cannot be rewritten, giving up is final. So it takes this many refusals, which lets
# the steps pass a sharp but smooth bend, as between two close eigenvalues.
FINAL_COLLISIONS = 40
# The multipliers are taken to diverge if `y' (c + s)` is this many times the objective's change.
DIVERGING = 1e3
# With linear constraints, the steps go on until `y' (c + s)` is this many times the objective's
# change.
HOPELESS = 1e8
FEASIBLE = 1e-2  # A violation below this share of `tol` proves that a feasible point exists.
ASTRAY = 1e7  # At this many scales from the start, rounding hides violations.
FAR_POWER = 1.25  # Beyond `eps**-FAR_POWER` scales from the start, the problem may be unbounded.
# At this many scales from the start, a vanishing slope may belong to an endless valley.
VALLEY = 100

# Restorations and new starts
# Gauss-Newton steps go on while each leaves less than this share of the squared violation (Fletcher
# and Xu 1987).
GAUSS_NEWTON = 0.8
# A proximal term of this share of `mu` keeps a restoration near its start.
RESTORATION_PROXIMAL = 1e-6
# A restoration has not levelled off while its duality gap exceeds this share of its objective.
BARRIER_SHARE = 0.3
# This many starts must end infeasible before a nonlinear problem is called infeasible.
SEARCHES = 5
# Each new attempt starts this many times `NEAR` scales further from the user's start.
PERTURBATION_GROWTH = 4
# A new start may spread over the box of the bounds, but over at most this many scales.
BOX_LIMIT = 30
