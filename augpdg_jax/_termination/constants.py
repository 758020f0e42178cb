"""The tuned numbers of termination for the methods that hold no factor. All are model-derived.

Distances are in the variables' scales. A name that ends in `_POWER` is an exponent of `eps`. The
stopping test that all methods share keeps its own numbers, in `convergence.py`.
"""

# The first-order test (kkt.py)
ACTIVE_BOUND = 0.75  # of a Newton step: a nearer bound is active; at 1, a barrier's pole would be
SECANT_SLOPES = 4  # the most that a slope counts for, in secant slopes; more trusts a singularity
NEWTON_PRODUCTS = 2000  # to show that a residual implies a short step; more certify worse Hessians
LONGEST_NEWTON_STEP = 4  # times `tol`: a longer one cannot pass, so its solve is cut short
SECANT_STEP_POWER = 1 / 3  # the step of a difference of gradients: rounding against bias
SECANT_ROUNDING = 10  # that difference over the most rounding believed; less trusts a false Hessian
CONFIRMATION_SLACK = 2  # times the allowance, for a gradient that is evaluated a second time

# Progress (progress.py)
POLISH_PATIENCE = 5  # checks that fail to improve a solution before it is returned: digits for time
POLISH_GAIN = 2  # the fall in a solution's error that counts as an improvement
PROGRESS = 0.9  # likewise for an unsolved point; nearer 1 waits longer on a slow solve
STALL_POWER = 0.5  # only below this error can rounding be blamed for a lack of progress
RAW_VIOLATION = 10  # times `tol`: the aim for the constraints' values in the user's own units

# Multipliers that grow without limit (degeneracy.py)
VANISHING = 100  # times `tol`: a gradient that is zero within this distance counts as vanishing
BALANCING = 1e-2  # the share of the objective's slope that it must balance; less finds noise
MULTIPLE_ROOT = 0.1  # `c c'' / c'^2` is at least 1/2 at one; the rest allows for a probe's error
GAP_SHARE = 1e-3  # of the largest `y c`: a constraint with less is no part of a cusp

# The second-order test (second_order.py)
CURVATURE_PRODUCTS = 500  # in one search for a direction; more find fainter negative curvature
CURVATURE_ROUNDS = 3  # searches for each sign; more get past more weakly active constraints
CURVATURE_PENALTY_POWER = -0.35  # holds the active constraints; stiffer conditions the search worse
FAINTEST_CURVATURE_POWER = 0.4  # the share of a variable's curvature that is taken for rounding
CURVATURE_SHIFT = 10  # times `eps`, of the diagonal: the same for the penalty's part
CURVATURE_RESIDUAL_POWER = 1.5  # the squared residual at which the search has seen all it can
DESCENT_STEPS = (1e2, 1e-12, 29)  # longest, shortest, count: scales are guesses where all is flat
DESCENT_ROUNDING = 100  # units in the last place by which the merit function must fall
DESCENT_SLOPE = 10  # times `tol`: the part of that fall which the KKT residual could explain

# Certificates (certificates.py)
FARKAS_POWER = 0.4  # No feasible point may lie within the inverse of this distance.
CANCELLATION_POWER = 0.5  # Gradients have cancelled if no more than this share of them is left.
NARROW_POWER = 0.25  # Once they have, no feasible point within the inverse of this is proof enough.
BALANCED = 1e-3  # Each variable's own terms must cancel to this share.
STILL_FALLING = 1e-3  # An unbounded objective can still add this share to its fall.

# Their evidence (evidence.py)
CURVED_POWER = 0.25  # the curvature, beside the slope, from which a constraint counts as nonlinear
RAY = 1e6  # how many times the distance already travelled a ray is first sampled at
RAY_TILT_POWER = 0.25  # of a second ray, which tells a rising objective from the first one's noise
RAY_ROUNDING_POWER = 0.5  # the share of that ray which is noise, in its entries or a violation

# Restarts (restarts.py)
PERTURBATIONS = 3  # each costs a whole solve of a problem that may have no solution
PERTURBATION = 1e-2  # past any rounding, and short of another basin
SADDLES = 30  # each is lower than the last, so this only ends a cycle
PENALTY_GROWTH = 100.0  # of the first penalty, once that has proved too weak
LARGEST_PENALTY_POWER = -0.4  # where that growth ends: the objective would be lost in rounding
DIVERGING_POWER = -0.6  # the distance that suggests no minimum; less interrupts far solutions
OVERFLOW_POWER = 0.5  # of the largest float: a fall so great is stopped while its square is finite
DIVERGING_AGAIN = 1e3  # times the last such distance, if that was a false alarm
DIVERGING_VIOLATION = 1e-2  # above this the iterates left through the constraints, not along them
FURTHER_FALL = 10  # the fall so far over what a ray must add, which an objective like 1 / x cannot
