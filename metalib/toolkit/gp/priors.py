"""The priors. Section 3 of docs/methods.md gives their reasons.

The values were set on the tuning problems of benchmarks/problems.py, and checked on the others.
"""

# Probabilities of the discrete choices. Links and log inputs are equally likely, and each kernel
# has its own.
WARPED = 0.6  # length scales vary along the inputs
DETERMINISTIC = 0.4  # runs without replications have no noise
FORMULA = 0.4  # the mean is close to some formula, of which ...
CURVES = 0.55  # ... this fraction goes evenly to the catalogue, and the rest to polynomials
CORNER = 0.05  # with one input, the mean is close to two straight lines
OWN_CURVE = 0.3  # the user's own curve, when that is what is judged

# Normal priors, as (mean, standard deviation). Variances are relative to the response's own.
LOG_VARIANCE = (0.5, 2.0)  # of a process without a trend
LOG_DISCREPANCY = (-5.5, 2.0)  # of a process around a formula: 1% to 45% of the response's SD
LOG_NOISE_SCALE = (-4.0, 3.5)  # of unknown noise: from almost none to all of the variance
LOG_LENGTH = (-0.5, 1.1)  # as a fraction of the range, times the root of the number of inputs
WARPING_SD = 1.5  # of a warping coefficient; a value of 1 changes a log length scale by 0.5
END_WARPING_SD = 2.5  # of the first and last coefficients, since singularities lie at the ends
FORMULA_VARIANCE = 3.0  # the total prior variance of a formula's terms

# Standard deviations of aliased terms, as fractions of an input's effect.
ALIASED_POWERS = (0.5, 0.1, 0.06, 0.02, 0.007, 0.002)  # of degree 1, 2, ...
ALIASED_SQUARE = 0.36  # as a fraction of the curvature that all inputs show together
ALIASED_PAIR = 0.1  # an interaction, as a fraction of the lesser of its two effects

# No candidate is exactly true, so the evidence for each is discounted.
TEMPERING = 0.8  # the power to which the models' posterior odds are raised
INFLATION_EXPONENT = 0.85  # power of the cross-validated variance ratio that inflates the variance
