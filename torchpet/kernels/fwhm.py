"""The width of a Gaussian, for modules that must load without PyTorch too."""

import math

#: A Gaussian's full width at half maximum, over its standard deviation.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
