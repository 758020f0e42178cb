"""The method's numbers. All are free of units. A name that ends in `_POWER` is a power of `eps`.

"W&B" marks a value from Wächter and Biegler 2006. The rest were chosen on the reference problems.
"""

# These say what small, near and often mean, for every rule that needs such a word.
ROUNDING = 10  # A relative difference of so many `eps` is taken for rounding.
FAINT_POWER = 0.67  # A term this small is still clear of rounding, and changes almost nothing.
NEGLIGIBLE_POWER = 0.4  # A violation, a multiplier or a curvature this small is taken for zero.
SMALL = 1e-3  # A relative move or violation below this is no reason to change course.
NEAR = 0.1  # Within this share of a scale, a local model is believed.
PROGRESS = 0.9  # An error has made progress once it has fallen to this share.
CONTRACTION = 0.5  # Newton's steps shrink at least this quickly near a regular solution.
TREND = 3  # What happens in so many steps in a row is no accident.
REDUCTION = 0.2  # What must shrink clearly, but not collapse, shrinks by this factor (W&B).
TRIES = 3  # A way out of trouble is tried so often before the next one is.

# The start
PUSH = 1e-2  # The start lies at least this share of a scale from each bound (W&B).
DEEP_PUSH = 0.3  # A slack, and a quadratic program's start, get this much room.
BARRIER = 0.1  # The first `mu` is this share of the objective's scale (W&B).
QUADRATIC_BARRIER = 0.4  # A quadratic program's is larger, to match its deeper start.
WARM_ERROR = 0.3  # Multipliers with a larger mean error would mislead, so they are dropped.
WARM_BARRIER = 1e-5  # A larger first `mu` would push a warm start off its active constraints.
JAMMED = 0.03  # A step that the boundary cuts below this size gets nowhere.
MOST_ENLARGEMENT = 100.0  # A cramped start's scales grow by at most this factor at a time.

# Newton's equations
MOST_CURVATURE = 10  # The Lagrangian's scale is at most so many times the objective's.
STABILISATION = 1e-4  # Curved constraints are softened by this share of the error. More is slower.
HINDRANCE = 0.1  # A proximal term is lowered if it leaves this share of a residual.
LEAST_DUAL = 1e-8  # With less of the constraints' proximal term, the factor has no digits left.
FIRST_DAMPING = 1e-3  # The inertia is first corrected by this share of the Hessian's scale.
DAMPING_GROWTH = 4  # Faster growth saves factorisations, but overshoots and costs steps.
DAMPING_DECAY = 3  # The next step first tries the last damping over this (W&B).
MOST_DAMPING = 1e20  # If this much does not correct the inertia, the step has broken down.
MARQUARDT_FACTOR = 10.0  # Each kind of regularisation adapts by this factor at a time.
MOST_MARQUARDT = 1e2  # Poor steps raise the damping no further, or they would get too short.

# The barrier parameter
BOUNDARY = 0.99  # A step may go at least this share of the way to the boundary (W&B).
LEAD = 0.05  # In the free mode, `mu` stays above this share of the squared error.
CENTRED = 10.0  # A barrier problem is solved once its error is so many times `mu` (W&B).

# The line search
ARMIJO = 1e-4  # A step must give this share of the descent that its slope promises.
HALVINGS = 2  # A refused step is halved so often. After that it is cut faster, to save passes.
FUNNEL = 10.0  # At first, the violation may grow to so many times that of the start.
WATCHED_STEPS = 5  # A step that was taken on trust must pay off within so many.

# The active-set steps
CROSSOVER = 2e-2  # They are tried below this error, and after each failure below this share of it.
BLOW_UP = 10  # A step that is so many times the shortest one shows a wrong active set.
LINEAR_RATES = 0.45, 0.97  # At a k-fold root, each of Newton's steps is `1 - 1/k` of the last.

# Giving up
IDLE = 30  # After so many steps without progress, the steps have stalled.
ATTEMPT_STEPS = 250  # After so many steps, another start is the better bet.
DIVERGING = 1e3  # The multipliers diverge if `y' (c + s)` is so many times the objective's change.
HOPELESS = 1e8  # With linear constraints, the steps go on until it is so many times that change.
FEASIBLE = 1e-2  # A violation below this share of `tol` proves that a feasible point exists.
ASTRAY = 1e7  # So many scales from the start, rounding hides violations.
FAR_POWER = 1.25  # Beyond the inverse of this, in scales, the problem may be unbounded.
VALLEY = 100  # So many scales from the start, a vanishing slope may be that of an endless valley.

# Restorations and new starts
GAUSS_NEWTON = 0.8  # Gauss-Newton steps go on while each leaves less than this (Fletcher and Xu).
RESTORATION_PROXIMAL = 1e-6  # This share of `mu` holds a restoration near its start.
BARRIER_SHARE = 0.3  # With a larger gap beside its objective, a restoration has not levelled off.
SEARCHES = 5  # So many starts must end infeasible before a nonlinear problem is called so.
PERTURBATION_GROWTH = 4  # Each new attempt starts so many times `NEAR` further from the user's.
BOX_LIMIT = 30  # A new start may roam its box, but only over so many scales.
