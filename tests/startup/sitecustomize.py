"""Python runs this first in each process that a test starts, Ray's workers among them."""

import gc

# At the default of 700, a fifth of importing torch or Ray is spent collecting no garbage.
gc.set_threshold(100_000)
