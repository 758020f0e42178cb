"""The tuned numbers of termination, mostly for the methods that work without a factorisation.

Distances are measured in the variables' scales. A name that ends in `_POWER` is an exponent of
`eps`, unless its comment says otherwise. The stopping test that all methods share keeps its own
numbers, in `convergence.py`.
"""

# ---- The first-order test (kkt.py)

# A bound counts as active only if it is nearer than this share of a Newton step. A share of 1 would
# also accept the pole of a logarithm, which is exactly one Newton step away.
ACTIVE_BOUND = 0.75
# A constraint's slope counts for at most this many times its slope over a finite step. Otherwise
# the huge slope beside a singularity would excuse any violation.
SECANT_SLOPES = 4
# The test's Newton step may take this many Hessian products. With more, it can confirm solutions
# of problems that are worse conditioned.
NEWTON_PRODUCTS = 2000
# A Newton step longer than this many times `tol` cannot pass the test, so its solve is cut short.
LONGEST_NEWTON_STEP = 4
# The gradient is evaluated again at this distance, to see how much it really changes. The distance
# balances rounding error against truncation error.
SECANT_STEP_POWER = 1 / 3
# The allowance for rounding is at most that real change divided by this number. Otherwise a
# Hessian that is falsely large would excuse a large gradient.
SECANT_ROUNDING = 10
# The gradient at the end of the Newton step has its own rounding, so its allowance is this many
# times the usual one.
CONFIRMATION_SLACK = 2

# ---- Progress (progress.py)

# A solution is returned after this many checks have failed to improve it. Waiting longer may gain
# digits, and costs time.
POLISH_PATIENCE = 5
# A solution counts as improved when its error has fallen by this factor.
POLISH_GAIN = 2
# An unsolved point counts as improved when its score is below this share of the best so far. A
# share nearer to 1 waits longer for a slow solve.
PROGRESS = 0.9
# Rounding can be blamed for a lack of progress only when the error is below this size.
STALL_POWER = 0.5
# Polishing aims for violations below this many times `tol`, in the user's own units.
RAW_VIOLATION = 10

# ---- Multipliers that grow without limit (degeneracy.py)

# A constraint's gradient counts as vanishing if it reaches zero within this many times `tol`.
VANISHING = 100
# A vanishing gradient matters only if its term balances this share of the objective's slope.
# A smaller share would pick up noise.
BALANCING = 1e-2
# At a multiple root, `c c'' / c'^2` is at least 1/2. The threshold is lower, because the
# derivatives are only estimated by probing.
MULTIPLE_ROOT = 0.1
# A constraint whose `y c` is below this share of the largest takes no part in a cusp.
GAP_SHARE = 1e-3

# ---- The second-order test (second_order.py)

# One search for a direction may take this many Hessian products. More find fainter curvature.
CURVATURE_PRODUCTS = 500
# Each sign of the direction gets this many searches. More get past more weakly active constraints.
CURVATURE_ROUNDS = 3
# This penalty keeps the direction along the active constraints. A stiffer one would make the
# search ill-conditioned.
CURVATURE_PENALTY_POWER = -0.35
# Negative curvature below this share of a variable's own curvature is taken for rounding.
FAINTEST_CURVATURE_POWER = 0.4
# The penalty adds rounding too, so the diagonal is raised by this many times `eps` of itself.
CURVATURE_SHIFT = 10
# The search ends at this squared residual, because it can then find nothing more.
CURVATURE_RESIDUAL_POWER = 1.5
# A direction is tried on a geometric grid, given by its longest step, its shortest and their
# number. The range is wide because the scales are only guesses where the functions are flat.
DESCENT_STEPS = (1e2, 1e-12, 29)
# The merit function must fall by more than this many units in its last place.
DESCENT_ROUNDING = 100
# The fall must also exceed what a slope of this many times `tol` would give, since the KKT
# residual alone could explain that much.
DESCENT_SLOPE = 10

# ---- Certificates (certificates.py)

# To prove infeasibility, the linearised constraints must have no solution within a distance of
# `eps ** -FARKAS_POWER`.
FARKAS_POWER = 0.4
# The constraints' gradients count as cancelled if no more than this share of them is left.
CANCELLATION_POWER = 0.5
# If the gradients have cancelled, a distance of `eps ** -NARROW_POWER` is proof enough.
NARROW_POWER = 0.25
# In each variable alone, the terms of `J' y` must cancel to this share.
BALANCED = 1e-3
# An objective counts as still falling if its slope along the ray would add at least this share to
# its fall so far.
STILL_FALLING = 1e-3

# ---- The evidence for the certificates (evidence.py)

# A constraint counts as nonlinear if its curvature exceeds this share of its slope.
CURVED_POWER = 0.25
# A ray is first sampled at this many times the distance that the iterates have travelled.
RAY = 1e6
# A second ray is tilted by this share. Comparing the two tells an objective that really rises from
# one that rises only because the first ray's direction is inexact.
RAY_TILT_POWER = 0.25
# An entry of the ray, or a violation along it, is taken for noise below this share of its size.
RAY_ROUNDING_POWER = 0.5

# ---- Restarts (restarts.py)

# A solve restarts from at most this many perturbed points. Each restart costs a whole solve of a
# problem that may have no solution.
PERTURBATIONS = 3
# A perturbation of this size is far beyond rounding, but unlikely to reach another basin.
PERTURBATION = 1e-2
# A solve leaves at most this many saddles. Each is lower than the last, so the limit only serves
# to end a cycle.
SADDLES = 30
# When the first penalty has proved too weak, the next run starts with this many times as much.
PENALTY_GROWTH = 100.0
# The first penalty stops growing at this factor, or the objective would be lost in its rounding.
LARGEST_PENALTY_POWER = -0.4
# Iterates that have gone this far suggest that there is no minimum. A shorter distance would
# interrupt solves whose solution is merely far away.
DIVERGING_POWER = -0.6
# Iterates also count as diverging once the objective has fallen by the largest float to this
# power, so that they are stopped before its square overflows.
OVERFLOW_POWER = 0.5
# After a false alarm, the iterates must go this many times as far before they are stopped again.
DIVERGING_AGAIN = 1e3
# Diverging iterates with a larger violation have left the feasible set, and have not run along it.
DIVERGING_VIOLATION = 1e-2
# Along the ray, the objective must fall further by its fall so far divided by this number. An
# objective that is bounded below, such as `1 / x`, cannot.
FURTHER_FALL = 10
