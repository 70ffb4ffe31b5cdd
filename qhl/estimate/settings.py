"""Every threshold of the estimators. The benchmark `unseen.settings` halves and doubles each.

T is the window, and a phase is a coefficient times T. "Widest" is one over the records' spacing.
"""

# Verdicts
SIGNIFICANCE = 0.01  # the chance that a run with no error flags any term at all
POOR_FIT = 1e-3  # the p-value below which a model is rejected
CLEAR = 4.0  # standard errors past which a gap is no chance
AS_GOOD = 9.2  # a deviance: an optimum with odds of 1 to 100 is still possible
FAR_FROM_PROGRAMMED = 3.0  # a rival that needs errors this many times larger gets only a warning
LOST_PHASE = 1.0  # an error that adds up to this is no measurement, and is not linear either
BORROWED = 10.0  # an error bar that the smoothing has shrunk this many times is not the data's
FOLLOWS = 0.1  # a term that takes this share of another's shift is undetermined with it
POOR_GAIN = 0.7  # working readout is far better
DRIFT = 1e-6  # the p-value for repeated rows; small, since they may share their shots

WRONG = 0.2  # a misfit, or a shift when it is mended, by the size of the records or the terms
GATE_BIAS = 0.04  # of a pair's depolarizing; see `inference.misfit`. From simulated bridges
NOTABLE_PULL = 1.0  # a bias, in standard errors, from which an effect makes a fit approximate

# Effects that mix shots
SCATTER_PHASE = 1.0  # of the least detuning tried: enough to show, and still nearly quadratic
USUAL_LEAKAGE = 0.01  # per read; ten times what is reported
MOST_LEAKAGE = 0.05  # past this, a poor fit is passing for leakage
SAME_LEAKAGE = 0.1  # a change in it by this share is not worth new weights
WEIGHTS_DOUBT = 0.5  # by which share of it those weights may be off, as a leak's model is rough
LEAKED_MISREAD = 0.02  # how often a leaked ancilla reads as |0⟩
LEAK_ENDS = 0.02  # the chance per read that it has decayed; a read is some 1% of T1
MIXTURE_ODDS = 0.05  # that an uncalibrated one is there; higher odds widen all bands for nothing
MIMICKED = 1e-3  # the share of its information that is always left; the derivatives' accuracy
CALIBRATION_DOUBT = 0.3  # the share by which it may differ between calibration and the probes

# The prior of a function
NODES = 100  # one for each step of any circuit
MOST_NODES, MOST_COEFFICIENTS = 300, 1500  # for a second try, since a pulse may be shorter
SHORTEST, LONGEST = 2.0, 2.0  # the lengths of a process: in node spacings, and in T
FAINTEST = 1.0  # its least size, in standard errors of its best seen shape
USUAL = 0.7  # the scale of the half-Cauchy prior on sizes, in the rms of all coefficients
FADING = 0.7  # the time, in T, over which an oscillating process fades
PULSE_ODDS, JUMP_ODDS = 0.2, 0.4  # of one more; a jump that goes unseen does the more harm
RISE_ODDS, RISE_LAGS = 0.2, (1.5, 4.0, 12.0)  # the same for a rise; its time constants, in nodes
MOST_FEATURES = 6  # a process serves better past this
FEATURE_FREEDOM = 0.4  # how far a feature's place, width and edge may give, by its height
PICKS = 100  # smoothings that stand for all in a band
POOL, POOL_NUMBERS = 2000, 4e6  # joint draws, which give an error to 2%; and their size in all
POOL_WORK = 30_000  # their smoothings, times the unknowns
OFFSET_WIDTH = 0.05  # of a time offset, in T
FLAT = 1e3  # a named parameter's prior is this many times wider than its reach

# The search
FIRST_SIZE = 0.1  # of the terms, in widest: a step then turns the state only a little
ROUGHNESS = 0.3  # of the search's prior, so that a pulse does not make it wide for all
FIRST_ROWS = 6  # records per unknown term in the first span of time
GROWTH = 0.5  # how much longer each span is than the last
SHOT_SPANS = 5  # with single shots, none adds more than one in this many steps
LOST_TRACK = 0.7  # a miss, by the records' size, past which a descent may slip a whole turn
SPAN_SLACK = 10.0  # the χ² that a span may leave ungained; it only has to start the next
RECORD_SLACK, SHOT_SLACK = 1.5, 0.1  # more for each unknown; outer products understate the way
SETTLED = 0.5  # the same per term at the end, where the quadratic bridges the rest
NONLINEAR_SETTLED = 0.01  # the same in all with named parameters, for which it cannot
STRIDE = 0.25  # the longest step of a term, in widest; a longer one may land on an alias
MOVES = 40  # steps of a descent; a sound one takes under ten
PACE_MOVES, CATCHING_UP = 3, 5.0  # a rival gains at most this many times what its last moves did
BRIDGE = 10.0  # times its aim, from which a descent may end on the quadratic, if the cost agrees
CRAWL = 1.35  # a step that gains this many times its promise gains more at twice the length
SHORTENINGS = 10  # tries at a step, each at least twice as short
ROUNDS = 6  # of choosing the smoothing and descending
MOST_PHASE = 2e4  # a trial step past this is not worth integrating
FIRST_WANDER = 0.3  # see `solve.search.grow`; at 0 a term may sit on a saddle point for ever
LINEAR_PHASE = 0.25  # a posterior wider than this may well have other peaks
RECORD_PATIENCE, SHOT_PATIENCE = 8, 3  # fruitless searches for them; more where they are cheap
WANDERS = 3  # the most searches, in patiences
MISFIT = 0.3  # a false optimum has χ²/dof at least this far above 1
STARTS, KEPT_STARTS = 30, 4  # random starts, and those that are followed to the end
SCREENED_STARTS, SCREENED_PHASE = 400, 200.0  # the same, judged at once on the whole window
CHEAP = 3e6  # updated numbers per propagation up to which all those starts take seconds
SCAN_POINTS, SCAN_RANGE = 80, 30.0  # on each side of a parameter's start, up to this many reaches
SAME_PHASE = 0.2  # optima closer than this are one
DIP = 0.5  # a term that falls to this share of its size may have crossed zero
CROSSING = 3  # nodes on each side of a zero within which it may have crossed otherwise
CUTS = 5  # evenly spaced times at which a wide posterior is mirrored as well
HOPELESS = 300.0  # a sign change that costs this much χ² before any adjustment is dropped
OUTSIDE = 0.5  # so is one that costs this share of what the fit's own valley would
RIVAL_SLACK = 40.0  # the same after a descent; the smoothing can make up less
SCREENING = 8  # each share of the data that sifts them is this many times the last
MOST_FLIPS = 30_000  # sign changes tried, times the terms squared: each is a whole propagation
MOST_JOINT_SIGNS = 32  # products of the reads' symmetries that are all tried
MOST_RIVALS = 12  # descents from them
MOST_WANDERING_TERMS = 25  # among more, random shapes are not right together

# Records
TIME_TOLERANCE = 0.05  # in steps; tables often round
LEAST_SCATTER = 1e-5  # data without noise still needs weights; the model's own accuracy
NEGLIGIBLE = 3e-3  # no false optimum misses the records by as little
SCATTER_ROWS = 30  # rows that give an error of their own, to an eighth
MOST_CORRELATED_ROWS = 1500  # of one probe, whose covariance is a dense matrix
DISTRUST = 0.02  # of the modelled correlation: no combination of records may count as exact
NOTABLE_MONITORING = 0.25  # the Γ·T from which that correlation matters
INDEPENDENT = 5.0  # the log odds at which rows count as not sharing their shots
REWEIGHT_SHIFT, REWEIGHT_ERROR = 0.15, 0.05  # changes in a record, and its error, that matter
FEW_QUBITS = 6  # above this, one qubit's fault hardly shows in the sum
FEWEST_BINS, BIN_BIAS = 200, 0.35  # dense records are merged, up to this bias in errors
VALUE_ROWS, SLOPE_ROWS = 50_000, 6_000  # of a patch; Gauss-Newton needs only rough derivatives
ROUGH = 0.03  # the truncation error up to which a region serves for derivatives
FAINT = 0.3  # the truncation error aimed for, as a share of the shot noise

# Joint counts
JOINT_QUBITS = 6  # a table has 2ⁿ cells, each with its own expectation to follow
BACKGROUND = 0.25  # shots added to every cell, seen and expected; it costs little precision
UNLIKELY = 1e-4  # a neighbor's outcome is never less likely, so that one can condition on it

# Voltages and scales
SIGNAL_WIDTH = 5.0  # of the prior on a signal's gain and offset, in its own half range
ALIASED, UNMOVED = 30.0, 0.02  # radians between records, and in the window, that mean a wrong unit
COARSE_SAMPLE = 0.6  # radians in one sample of a trace; its mean is then 1.5% off its middle
COLORED = 0.03  # a correlation between neighboring samples' noise that moves an error by 6%

# Single shots
MOST_PURE_QUBITS, MOST_NOISY_QUBITS = 14, 7  # 16 states then fill a processor's cache
FEW_NOISY_QUBITS = 4  # up to here a poor fit may try noise, which takes seconds
MOST_WORK = 1.5e11  # rows updated, some ten minutes of one core; past it the default is smooth
SHOTS_PER_UNKNOWN = 3  # with fewer, the scores' outer products are no Fisher matrix
SCREENING_SHOTS, GROWTH_SHOTS, SETTLING_SHOTS = 500, 6000, 40_000  # the search's shares
FIRST_NOISE = 0.1  # of its prior's width; see `Unknowns.cautious_start`
BLURRED_SHOTS, LEAST_BLUR, MOST_BLUR = 100, 2e-4, 0.2  # see `likelihood.shots.blur_for`
FALSE_OPTIMUM = 2e-3  # χ² per shot; a real chip misses by less, and a false optimum by far more
LAGS = 2  # steps over which innovations are tested for memory
LEAST_VARIANCE = 20.0  # a sum of outcomes with less is too far from normal to judge

# Windows of a large system
WINDOW_SIZES = 3, 5, 7  # in qubits; each costs some twenty times the last
MOST_WINDOW_WORK = 1e12  # as MOST_WORK, about an hour: only these give single shots at that size
CUT_FADING = 0.3  # of a cut coupling's bias, for each qubit further out; see the benchmarks
SLIGHT_BIAS = 0.5  # in standard errors, which it widens by a tenth
ONE_PASS = 9.0  # the χ² per unknown that one Newton step bridges, from a smaller size's optimum
SCORE_GROUPS = 1024  # of shots, whose total scores give a sandwich error to 3%

# Independent parts
MANY_PARTS = 8  # from here each is a task, which repays starting processes
PART_DRAWS = 300  # the least that a part keeps, which give an error to 4%

# Missing terms
ALL_PAIRS_QUBITS, ALL_PAIRS_IF_POOR = 4, 6  # up to these sizes distant pairs are tried too
SHORTLIST = 200  # terms for which the model is let adjust, which is a solve each
CHANGING = 12.0  # the χ² that a slope and a bend must add for a term to count as changing
MOST_LISTED, MOST_ADDED = 5, 10  # past these the first-order ranking means little

# Linear algebra
LARGEST_DENSE = 1600  # unknowns; past this a band is faster
NEIGHBORHOOD, SPARSE_NEIGHBORHOOD = 900, 300  # unknowns that one block's marginal integrates out

# The paper's estimator
REPLICAS, REPLICA_WORK = 50, 1e8  # the default bootstrap, and the work up to which it is quick
CONDITION_LOSS = 10.0  # noise amplified this much more than at t = 0 earns a warning
LOCAL_ROWS = 15_000  # of a patch; all are held at once
