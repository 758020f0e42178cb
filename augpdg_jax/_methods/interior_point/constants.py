"""The method's tuned numbers, all model-derived and free of units. A power is one of `eps`.

A pair is for a general problem, and then for a quadratic program.
"""

ROUNDING = 10  # times `eps`: a relative difference that is taken for rounding
NEGLIGIBLE_POWER = 0.4  # likewise, for a violation, a multiplier or negative curvature
SMALL = 1e-3  # a relative move or violation that is no reason to give up

# The start.
PUSH = 1e-2, 0.3  # from a bound, in scales: more is better centred, less keeps nearer to `x0`
SLACK = 0.3, 0.3  # the least first slack, in the constraint's scale; likewise
BARRIER = 0.1, 0.4  # the first `mu`, in the objective's scale; likewise
LEAST_CONSTRAINT_SCALE = 1e-2  # of its slack, if it has no slope: more makes light of crossing it
RESUMED_PUSH = 1e-4  # after a restoration, whose point is worth keeping
SLACK_PER_PUSH = 10  # a slack's floor is at most this many pushes, for the same reason
WARM_VIOLATION = 0.3  # up to which given multipliers are believed: more risks a wrong active set
CRAMPED = 0.05  # a predictor's step size below which the scales are enlarged, at a new start's cost
CRAMPED_LATER = 0.01  # likewise for any later step
ENLARGEMENTS, MOST_ENLARGEMENT = 3, 100.0  # how often, and by what factor
NONFINITE_SHIFT, NONFINITE_SHIFTS = 1e-2, 6  # in scales, off a start that gives a NaN; how often

# The linear system.
REGULARISATION_POWER = 0.5  # less is a truer Newton step, and more a stabler factorisation
STABILISATION = 1e-3  # of the KKT error, if nonlinear: more holds multipliers down, but is slower
DUAL_WEIGHT = 0.1  # of stationarity beside the violation, in that error
PENALTY_SCALE = 100  # the most that it counts the Lagrangian's scale for, in the objective's
HINDRANCE, RELAXATION = 0.3, 0.1  # the share of a residual that it may leave, or it falls by this
LEAST_PROXIMAL = 1e-20  # as a share of the regularisation
LEAST_PENALTY, MOST_PENALTY = 1e-5, 1e3  # likewise: rounding takes over, or feasibility is slow
DUAL_LAG, GAP_LEAD = 10, 1e-4  # stationarity over violation, and gap over that: signs of rounding

# The damping, which corrects the inertia and shortens poor steps. It is relative to the Hessian.
FIRST_DAMPING, DAMPING_GROWTH = 1e-3, 8.0  # for the inertia: faster saves factors, and costs steps
DAMPING_DECAY = 3  # by which the last step's is divided, to be tried first
LEAST_DAMPING_POWER, MOST_DAMPING = 0.75, 1e20  # below is lost in rounding; above, a breakdown
MARQUARDT_FACTOR = 10.0  # by which a whole step lowers it, and a poor one raises it
MARQUARDT_RANGE = 1e-4, 1e2  # below, it is dropped for Newton's speed; above, steps are too short
# These are in the last step's own curvature, which is tiny along a narrow valley. The damping is
# first raised to no more than the one, and is not dropped while it is above the other.
FIRST_IN_A_VALLEY, NEGLIGIBLE_IN_A_VALLEY = 3.0, 0.1

# The barrier parameter.
BOUNDARY = 0.99  # the least share of the way to the boundary that a step may go
LEAST_RATIO = 1e-4  # of the predictor's gap to the present one: less lets `mu` collapse
SHORT_STEP = 0.1  # a predictor's step size, below which its corrector is not believed whole
LEAD = 0.05  # how far `mu` may run ahead of the infeasibility, on a nonlinear problem
CENTRED = 10.0  # the error, in `mu`s, at which a monotone `mu` falls
REDUCTION, FASTEST_REDUCTION = 0.2, 1e-3  # and by what: faster saves steps, until it loses the path
LEAST_MU_POWER = 3  # which keeps the slacks from underflow

# The line search.
ARMIJO = 1e-4  # the share of the promised descent that a step must give
HALVINGS, STEEP_BACKTRACK = 2, 0.2  # a step is halved so often, and then cut faster to save passes
POOR = 2  # backtracks that raise the damping: fewer saves passes, but stops at nearer minima
PATIENCE = 4  # backtracks, before the step is computed again without the corrector
SHORTEST = 1e-7  # step size, before the search has failed
FUNNEL = 10.0  # times the first violation: wider takes more whole steps, and strays further
NARROWING = 0.03  # of the funnel, each time that the steps have strayed
SLACK_RESET = 0.2  # the least share of itself that a slack may be reset to
SWITCHING_POWER = 0.25  # the violation below which a descent step must lower the objective
NEAR = 0.1  # the violation up to which a step may be judged by the Lagrangian

# The active-set steps that end a solve.
CROSSOVER = 1e-3, 2e-2  # the error at which they are first tried: sooner fails more often
CROSSOVER_REDUCTION = 1e-2  # after each failure
CONTRACTION, LEAST_CONTRACTION = 0.5, 0.95  # of the step: Newton's speed, and any progress at all
MOST_IDLE = 3  # steps without progress that end such a try
BLOW_UP, LONG_MOVE = 10, 0.1  # times the shortest step so far, and in scales: that ends it too
LINEAR_RATES = 0.45, 0.97  # of a step to the last; Newton's is `1 - 1/k` at a k-fold root
SLOW = 4  # such steps, from which a solution may be an inflection
ABOVE_NOISE = 1e-2  # of `tol`: if most steps are such, and longer than this, fewer will do
RAW_VIOLATION = 10  # times `tol`: the aim for the constraints' values in the user's own units

# The monitor. A count trades steps wasted against a slow solve given up.
IDLE, PROGRESS = 30, 0.9  # steps without a lower objective, or an error down to this share
CREEPING = 1e-4  # A long attempt goes on while feasible steps lower the objective by this share.
CLEAR_FALL = 1e3  # of the objective, in its noise
STILL_FALLING = 1e-3  # of the whole fall, in one step, if the objective is to count as unbounded
# `y' c` in the objective's scale. The multipliers are diverging; or restoration begins at once.
DIVERGING, RESTORE_NONLINEAR, RESTORE_LINEAR = 1e4, 1e2, 1e8
FEASIBLE = 1e-2  # of `tol`: the violation that proves a feasible point
NEARLY_FEASIBLE_POWER = 1 / 3  # likewise for nonlinear constraints, where it ends a restoration
UNCANCELLED = 1e-3  # of a variable's terms of `J' y`, at a minimum of the violation; less is slower
FAR_POWER = 1.25  # the inverse of the distance, in scales, that counts as unbounded
FAR_IN_A_VALLEY_POWER = 0.75  # likewise for a quadratic program
NEAR_REMOTE = 10  # times the variables' sizes: a remote constraint this near is taken up again
ASTRAY = 1e7  # scales from the start, beyond which a restoration begins there again

# Restorations and new starts.
RESTORATION_BARRIER = 0.1  # its first `mu`, in the squared violation
RESTORATION_PROXIMAL = 1e-4  # of `mu`: more keeps it near, and slows it
GAUSS_NEWTON = 0.8  # the share of its objective that a step may leave, or Newton's takes over
RESTORED = 0.1  # the share of the violation that it may leave
PARTIAL_RESTORATIONS = 2  # after which each goes on to a feasible point
STALLS, RESTORATIONS = 4, 12  # stalls that end an attempt, and restorations that do
ATTEMPTS, ATTEMPT_STEPS = 3, 250  # from different starts, and the steps after which one is dropped
SEARCHES = 5  # attempts, if each ends at a positive minimum of the violation
AGREEMENT = 1e-3  # the last is doubted if one was this small, both in itself and beside that
PERTURBATION, ESCAPES = 0.1, 3  # in scales, off a saddle or a failed start; tries off one saddle
PERTURBATION_GROWTH = 4  # with each attempt: more finds other basins, and forgets `x0`
FAINT_BARRIER_POWER = 0.6  # of `mu` and the push, after a plateau: more may jam at the bounds
BOX_SHARE, BOX_LIMIT = 0.25, 30  # later, a scale is this much of its box, up to this factor
