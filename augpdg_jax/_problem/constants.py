"""The tuned numbers of the scaling rules.

A name that ends in `_POWER` is an exponent of `eps`, unless its comment says otherwise.
"""

# Equilibration normally makes this many passes. More passes balance the scales better, and each
# costs four matrix products.
PASSES = 2
# Equilibration goes on up to this limit while some variable still has no scale, or if the caller
# asks it to be thorough.
MOST_PASSES = 8
# A variable's scale may shrink to this share of its first scale, or of 1 if that is less. The two
# values are for float64 and float32. A smaller scale would ask for accuracy below the noise.
LEAST_SCALE = 1e-3, 0.05
# Over its least scale, a variable may change the objective by at most `eps ** -DWARFING_POWER`
# times as much as the clearly nonzero variables do.
DWARFING_POWER = 0.5
# A value below `eps ** NOISE_POWER` times the largest is taken for rounding, and gives no scale.
NOISE_POWER = 0.8
# Many file formats write 1e20 for infinity. A limit is taken to mean infinity if its slack exceeds
# `REMOTE`, and is also `REMOTE_SCALES` times what a move of the variables' own size would use up.
REMOTE = 1e15
REMOTE_SCALES = 1e4

# A variable's scale in the steps is at most this many times the distance over which it changes the
# constraints. A longer scale would hide their violations.
LOCAL_CAP = 1e3
# A scale must exceed the smallest float to this power, so that its square does not underflow.
SMALLEST_SCALE_POWER = 0.4

# The constraints' curvature is measured by a finite difference. This step balances the
# difference's rounding error against its truncation error.
DIFFERENCE_STEP_POWER = 1 / 3
# A difference within this many units in a constraint's last place is rounding, not curvature.
DIFFERENCE_ROUNDING = 10
