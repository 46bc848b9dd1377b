"""The judgements that the methods and the check share: what is rounding, chance or negligible.

None of them has units. A rule that needs one of these judgements takes it from here, and does not
tune a number of its own.
"""

# A computed sum may be off by so many times eps, relative to its terms. With fewer, rounding would
# pass for a change in the loss.
ROUNDINGS = 8
# A move of theta is lost unless it is so many times eps, relative to theta.
RESOLUTION = 100
# A quantity is real only if it is so many times its own error. With less, an error that was
# underestimated would decide a status.
MARGIN = 30
# A share this small of a length, a slope or a change in the loss makes no difference to it.
NEGLIGIBLE = 1e-3
# A kink matters within this share of a coordinate's size. Along a flat coordinate, more would take
# a search out to where rounding makes false kinks.
NEAR = 0.01
# These are in standard deviations. Noise seldom passes the first. A run is faulted only past the
# second, since one that makes many comparisons would otherwise raise false alarms.
CHANCE, CLEAR = 3.0, 5.0
# These are in standard errors. `fit` promises to end within the first of its minimum. A bias of the
# second would hardly show in the intervals.
EXACT, SLIGHT = 0.01, 0.25
# A step must gain this share of what its model predicts. Without such a margin, steps that gain
# next to nothing would go on for ever.
SUFFICIENT = 0.1
# Newton's method gets so many steps. Each squares the error, so more would not help, and with fewer
# a slow start would pass for a failure.
NEWTON_STEPS = 8
# A measurement that sets its own widths or weights is repeated until two passes agree within this
# factor. With less, noise alone would cost further passes.
AGREEMENT = 3.0
# Such a measurement is repeated at most so often, since among ties it may never settle. With only
# one repeat, the errors of stocks with correlated demands can be off by a factor of three.
REPEATS = 3
# Without a jump or a kink, a slope or a curvature is taken to grow at most so many times within a
# short step. With less, a sharp bend or a cube root would pass for one of those.
STEEPER = 4
# With fewer samples for each parameter, a regression would interpolate them, and their matrices
# would be nearly singular by chance.
PER_PARAMETER = 5
# These are numbers of samples. A measurement begins with the first, and one that may not be
# repeated takes the second. Past the third, more samples would cost time and change nothing.
SUBSAMPLE, LARGE_SUBSAMPLE, AMPLE = 2**12, 2**14, 2**17
# A search for a rare fault takes this share of a run's samples. More would show in its time.
SEARCHED_SHARE = 1 / 16
# A stage has so many times the samples of the one before. With fewer, more stages would each pay to
# open. With more, a stage would start too many of its own errors from its minimum.
GROWTH = 4
SPENDABLE = 1 - 1e-6  # With a larger share of the budget, rounding could leave a query unpaid.
KINK_SEARCH = 4.0  # A search for a kink costs about so many gradients of each sample, with its own.
AMPLE_PER_PARAMETER = 20  # With fewer, a wide subsample would miss directions.


def subsample(parameters: int) -> int:
    """The samples on which a matrix in so many parameters is first measured."""
    return max(SUBSAMPLE, AMPLE_PER_PARAMETER * parameters)
