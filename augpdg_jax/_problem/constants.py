"""The tuned numbers of the scaling rules. All are model-derived.

A name that ends in `_POWER` is an exponent of `eps`, unless its line says otherwise.
"""

# For every method
PASSES = 2  # of equilibration; more balance better, and each costs four matrix products
MOST_PASSES = 8  # of equilibration; those beyond the usual are made only while a scale is unknown
LEAST_SCALE = 1e-3, 0.05  # of a first scale up to 1, in float64 and float32; less asks for noise
DWARFING_POWER = 0.5  # the inverse of how much more than other variables a least scale may matter
NOISE_POWER = 0.8  # below this share of the largest, a value is rounding and gives no scale
REMOTE = 1e15  # a limit from this size on may stand for infinity, as 1e20 does in many formats
REMOTE_SCALES = 1e4  # and does if it is also this many times the variables' sizes away

# From derivative products (variable_scales.py)
LOCAL_CAP = 1e3  # A step's scale is at most so many times the constraints', or it hides violations.
SMALLEST_SCALE_POWER = 0.4  # of the smallest float: a scale's square must stay in range

# The constraints' curvature (local_scaling.py)
DIFFERENCE_STEP_POWER = 1 / 3  # balances a second difference's rounding against its bias
DIFFERENCE_ROUNDING = 10  # units in a constraint's last place that are not taken for curvature
