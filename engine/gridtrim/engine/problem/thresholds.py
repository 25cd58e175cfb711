"""The tuning constants of the search for bad meters. What an error costs is in `penalties`."""

# Residuals, in standard deviations.
ALLOWED = 3.0  # sigmas; a reading within so many of its estimate is no outlier
FITS_BADLY = 3.0  # one good meter in 370 is past it: enough for a look, and no more
FIRMLY = 7.0  # no good meter gets this far, on any grid
MILD = 15.0  # an error this small changes no entry of the Jacobian that matters
GLARING = 30.0  # so plain that even a nearly critical meter is rejected for it
EXTREME_ERROR = 100.0  # can drag an AC fit so far that its linear model cannot find the way back
MATERIAL = 6.0  # sigmas between two explanations' estimates; below it the choice is harmless
CHANGED = 1.0  # a normalised residual that changes by this much calls for another search
UNRESOLVED = 2.0  # times the penalty; noise leaves good rows just above the penalty itself

# Changes from frame to frame, in sigmas.
STEADY = 3.0  # noise alone stays within it
JUMPED = 5.0  # from the last estimate: more than noise and the drift of one scan give
LARGE_JUMP = 7.0  # the same between two readings, each with its own noise
VERY_LARGE_JUMP = 14.0  # heavy flows make smaller jumps in normal operation
RETEST_HOPS = 2  # branches around a very large jump, within which old outliers are tested again
ERROR_DRIFT = 0.3  # the share by which an outlier's error may change and still be the same error
YOUNG = 2  # frames in which an outlier that is not beyond doubt is searched on each new reading
MANY_JUMPED = 0.3  # if this share of the meters has jumped, the last estimate is no place to start
SMEAR_HOPS = 3  # branches over which a gross error shows in the residuals of good meters

# The first fit.
FIRST_STEPS = 8  # a tracking fit that needs more has bad data in it
FEWEST_STEPS = 5  # that a fit may take when the frame's budget is spent
HOPELESS, HOPELESS_SIGMAS = 0.3, 10.0  # no search helps if this share is so far from a robust fit
LARGEST_POCKETS = 48  # rows; a grid with fewer misfits is searched, whatever their share
MOST_MOVES = 3  # linearisations for the subsystems; the pockets settle what is left
NONLINEAR = 4.0  # sigmas between the linear model and the AC one, beyond which verdicts are redone
MOST_SCALES = 3  # passes with a new noise scale; it has nearly always settled by the second
CLEARLY_NOISY = 2.5  # gross errors alone do not widen the residuals of a Huber fit this much ...
FEW_GROSS, GROSS_SCALES = 0.05, 4.0  # ... unless more than this share is beyond so many scales

# Subsystems.
SUBSYSTEM_BRANCHINGS = 4000  # what a search of this size does not settle falls to the pockets
SUBSYSTEM_ROUNDS = 4  # each carries a verdict one subsystem further
SUBSYSTEM_BATCH = 24  # fewer are done before a thread has woken up
LONGEST_CYCLE = 150  # buses; the dense fit of a longer one would cost more than the whole grid's
KIRCHHOFF = 3.0  # deviations; enough for an injection that a subsystem has rejected already
WELL_CHECKED = 0.1  # a pass says little of a meter whose residual shows less of its error
VOLTAGE_CUTOFF = 6.0  # sigmas; it allows for the error in the shape of the voltages

# Pockets.
SURVEYED = 220  # rows around the suspect whose correlation is computed: a few branches' worth
FAR_ANGLES = 60  # around a PMU's angle, so many of them are angles from all over the grid
NEIGHBOURS = 23  # the most correlated of them join the pocket ...
REOPENED = 4  # ... with at most this many outliers, which bounds the depth of the search
SUSPICION = 4.0  # times the correlation, for a meter that is rejected, has jumped or fits badly
KEPT = 12  # explanations; more are never within the margin unless the place is in doubt anyway
POCKET_BRANCHINGS = 14_000  # enough for any 5 of 24 meters
LEAST_BRANCHINGS = 300  # enough for any 3 of 24
GROUP_BRANCHINGS = 1_000  # with a common cause, few other meters are bad
ROUND_SHARE = 0.5  # of the budget that is left, that one round of pockets may use
POCKET_BATCH = 5  # fewer are done before a thread has woken up
MOST_FLIPS = 2  # of one row's verdict in a frame: after that, the linear model cannot decide it
POCKET_ROUNDS = 12  # by then pockets that still change are undoing each other

# Common causes.
LARGEST_GROUP = 200  # meters; the dense fit of more would take longer than a frame may
FEWEST_FROZEN = 3  # meters that must be off: under a deadband, unchanged readings are the rule
READS_ZERO = 4.5  # sigmas; noise on a true zero stays within it
IN_PROPORTION = 0.7  # the share of the errors' squares that one gain must explain
REVERSAL_MATCH = 0.2  # a fitted gain this near to -1 is a reversal
KILO_MATCH = 0.1  # and one within this share of 1,000 is a wrong unit
JUMPS_MISSED = 0.1  # a cause explains the jumps if it leaves less than this share of their squares
KEEP_FREE = 4.0  # a member whose error is within 2 standard deviations of nothing is still used
KEEP_SCALED = 4.0  # and so is one that the wrong gain moves by fewer sigmas than this
