"""What counts as no difference. Each level lies well above the noise of the one before it."""

import sys

EPSILON = sys.float_info.epsilon
ROUNDING = 1e-13
"""Some hundreds of rounding errors, in a probability or beside the fastest rate."""
STEP_ERROR = 1e-9
"""That of one step in time. Whole paths then stay within about 1e-8, the mean field's own error at n = 10^8."""
RESOLVED = 1e-7
"""The least probability that results show. Under rates that are far apart, a fixed point is known no better."""
AT_REST = 1e-5
"""A moment that changes by less than this share has settled. A variance is a difference of sums, and is that noisy."""
ROUGH = 1e-4
"""The error of a step in a check, which needs two digits."""
