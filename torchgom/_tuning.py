"""Every tuned number of the statistics and the numerics, with its reason. None of them is public.

Facts of a file format, the layout of a figure and guards against division by zero stand where they are used.
"""

# Memory and batching

CELLS = {"cpu": 1 << 19, "cuda": 1 << 25}
"""Entries handled at once: a share of the cache on a CPU, enough to fill the device on a GPU."""
FREE_BYTES_A_CELL, LEAST_CELLS = 256, 1 << 14
"""A GPU with less memory free takes fewer at once, down to the second number. The work then takes under half of it."""
BATCH_CELLS = 1 << 23
"""Entries that a batch of folds, or of their eigenvectors, may hold on a CPU."""
RESIDENT_BYTES = 1 << 26
"""A derived matrix up to this size is computed once and kept. A larger one is recomputed a chunk at a time."""
DENSE_SHARE = 0.25
"""From this share of non-zero counts, dense products are the quicker, and a dense matrix is about as small."""
SPARSE_ANSWERS = 0.22
"""Below this share of non-zero statistics, as with five levels, a CPU multiplies them quicker as a sparse matrix."""
ELIMINATION_ROWS = 1024
"""From this many rows in all, a CPU inverts a batch of small matrices quicker at once than LAPACK does one by one."""

# Reading data

SLACK = 0.01
"""How far from a level or a whole number a new value may lie, so that finite differences can be taken."""
CODE_DISTANCE = 10
"""How many standard deviations from the centre a measurement must lie to be taken for a missing code."""
MOST_UNNAMED_ALLELES = 0.01
"""The share of markers that may be lost because nobody has their other allele, for each subject. The memberships move
by about that share over the number of subjects.
"""
UNSEEN_FEATURES = 2, 3
"""A table that lists only the words that occur has, and lacks, up to twice as many as chance gives, and three more.
Words come in bursts, so more are unseen than a multinomial expects.
"""
MOST_REPEATS = 1000
"""Whole-number weights up to this ratio count repeated rows. Larger ones are sampling weights."""
MOST_CODES = 15
"""Different numbers on a rating scale, with its codes for no answer."""
FEWEST_SCORES = 20
"""Different whole numbers in a column, from which on it is likelier a score than a list of categories."""
MOST_QUESTIONS = 500
"""Few questionnaires have as many columns."""
WILD_COUNT = 3.0
"""One count of this many times the other rows' mean total begins to bend a profile toward itself."""

# Eigenvectors

FEW_COLUMNS, LARGEST_GRAM = 256, 2048
"""The order of an AᵀA that is always worth forming, and that of the largest AᵀA or AAᵀ that is formed."""
GUARD_VECTORS = 3
"""Carried beyond those wanted, so that convergence does not hang on the gap just behind the last one."""
DAVIDSON_STEPS = 1500
TALL_PASSES = 30
"""The most that one fit's solves take. Separated eigenvalues need a tenth of either."""
WATCHED_ALPHAS = 5
"""Of a grid of α, the residuals are looked at in this many equal steps. Those between them are no larger."""
SHARED_BASIS_STEPS = 6
"""The most that the basis for a grid of α grows. What has not converged by then lies in the noise."""
OVERSAMPLING, POWER_ITERATIONS = 5, 2
"""Of the randomized SVD, whose components are only a start or a basis for a regression."""
MOST_COMPONENTS = 512
"""A view too wide for its Gram matrix is known by this many principal components."""
UNEVEN_NOISE = 1.2
"""The noisiest column's variance over the average, for the edge of the noise's eigenvalues."""
PLATEAU, CLIFF = 1.12, 1.3
"""The K-th eigenvalue may be noise if it is within the first ratio of the next, and the second below the last."""

# Vertices among k-means centres, for counts

LLOYD_STEPS = 3
"""After each round of splits. The centres need only cover the points."""
SUBJECTS_A_CENTRE, CENTRES_A_VERTEX = 8, 20
"""Enough subjects to average the noise away, and enough centres for one to lie near each vertex."""
LEAST_CLUSTER = 2.0
"""A centre that stands for fewer subjects may be an outlier, and cannot become a vertex."""
RARE_FEATURE = 0.25
"""Added to each feature's share, in units of the mean share, so that a few stray counts cannot make a direction."""
MOST_DEPTH_WEIGHT = 2.0
"""A row's weight grows with its depth, as its precision does, but levels off at this many times the mean depth."""

# Given profiles, labels and batches

FACTOR_VARIANCES = (1e-6, 25.0)
"""The range of τ², for the logs of the features' factors: from none to speak of, to over a hundredfold as a rule."""
FACTOR_STEPS, MIX_STEPS = 3, 25
"""Of the factors for each step of the batches' mixes, and of those. By then they move by under a thousandth."""
BATCH_CONCENTRATION_SD = 1.5
"""Of a batch's log a, about that of all: a batch may nearly lack a profile that is common in the others."""
MOST_CONCENTRATION = 50.0
"""Of a under Newton steps by row, where given or labelled profiles hold the simplex's size."""
PROJECTION_STEPS = 30
"""Of ADMM, for a projection onto the simplex in another metric. What is left is a small part of a subject's error."""
REFERENCE_SLOPE = 2.0
"""The features' log totals may rise with a reference's this many times as fast, or as slowly."""
WRONG_LABEL_ODDS = 100
"""A label is doubted if another vertex is this many times as likely, for each labelled subject."""
SHARED_VARIATION = 0.1
"""The least RV coefficient of two batches' covariances at which they share profiles. One shared direction of three
gives about a third.
"""
FEW_IN_A_BATCH = 20
"""With fewer subjects, a new batch's factors take up much of what is peculiar to them."""

# Probabilistic PCA

FILLING_ITERATIONS = 500
FILLING_TOLERANCE, ROUGH_FILLING_TOLERANCE = 1e-4, 1e-3
"""The change in a filled value at which EM stops, and in a correlation matrix. Both are far below their noise."""
FILLING_ERROR = 0.1
"""With many subjects, the error that EM may leave in a mean, times √N. That is a quarter of its standard error."""
FOLD_FILLING_TOLERANCE = 5e-3
"""The same for a fold, whose filling serves every α alike."""
LOADING_VARIANCE = 0.03
"""A weak prior on the responses' loadings, which matters only for items that few subjects answered."""
COVARIATE_LOADING_PENALTY = 2.0
"""The same for a covariate, in subjects."""
LEAST_RESIDUAL = 0.02
"""The least share of a column's variance that counts as noise, so that no column is taken for exact."""

# Covariate scores

LOG_BAYES_FACTOR = 1.0
"""A view is used if its regression's is above this. One of 440 simulated views of pure noise passed it."""
CLIPPED_SDS = 6.0
"""A value is clipped this many standard deviations from its mean."""
LEAST_COLUMN_NOISE = 0.05
"""As a share of a column's variance, so that no one column becomes a whole view or a whole factor."""
GAP_ROUNDS = 12
"""Further rounds of EM, were every value of a view missing. EM slows with the share that is."""
MOST_FACTORS = 24
"""Of a view's own structure, beyond K. Each costs a subject's scoring its square."""
EXACT_LEVERAGE_PRODUCTS = 1e10
"""Multiplications beyond which leverage is approximated, where it is small."""
DISTILLED_CONSTANT = 3.0
"""The constant column beside distilled scores of unit variance. It must stand clear of their noise."""
DISTILLED_NOISE = 0.25
"""About the share of noise in distilled scores. It only centres their grid of α."""

# Choosing α, and held-out error

LEAST_SAMPLE, ROWS_A_COLUMN = 2048, 8
"""A sample stands in for tall data if it has this many subjects, and this many for each column."""
MOST_SAMPLE_GROWTH = 32
"""How many times larger the sample may be where the last profile is weak."""
ALPHA_GRID, ROUGH_ALPHA_GRID = (32.0, 16.0, 13), (9.0, 1.0, 3)
"""How far below and above the ratio of the noise variances α is tried, and at how many values. The second is for a
start, which the covariates must not dominate.
"""
FOLD_TOLERANCE, ROUGH_FOLD_TOLERANCE = 3e-3, 3e-2
"""Eigenvectors this exact move a fold's error by far less than the folds differ. The second is for a start."""
MAE_TOLERANCE = 6e-5
"""The same where the values of α are given, so that the MAE is the paper's to many digits."""
FOLD_STEPS = 12
"""Of Davidson in a fold's HeteroPCA. What has not converged by then lies in the noise."""
LEAST_FOR_LOESS = 8
"""Fewer values of α leave a local quadratic nothing to smooth."""
SIGN_FLIPS = 32
"""For the tests of a view and of trimmed weights. Chance passes three of their standard deviations one time in 400."""
HARM = 0.005
"""The share by which luck with the vertices alone moves the held-out loss."""
CHEAP_REFIT = 1 << 20
"""Up to this many responses, a spectral refit is too quick to leave out."""
LEAST_REFIT_ENTRIES, MOST_REFIT_ENTRIES = 1 << 17, 1 << 28
"""Of the sample on which held-out error is measured. The first leaves it a standard error of about 1%."""
MOST_ITEM_SCORES = 5000
"""With more items, nobody reads their held-out errors one by one."""
PREDICTOR_ROUNDS, PREDICTOR_TOLERANCE = 5, 0.01
"""Of the spectral predictor's variances. Once they move its shrinkage by a hundredth, predictions have settled."""

# Choosing K

MOST_COUNTED = 48
"""The rules count no more components."""
MOST_CORRELATED = (2000, 1000)
"""Columns of the responses and of the covariates. Of more, the variables that vary most are used."""
CORRELATION_PRODUCTS, NULL_PRODUCTS = 1e11, 1e8
"""Multiplications to spend on the correlation matrix, and on the eigenvalues of its 5 to 50 null replicates."""
ITEM_FOLDS = 5
COMPONENTS_BEYOND = 3
"""Bi-cross-validation hides a fifth of the items, and tries this many components beyond those above chance."""
WEAK_COMPONENT = 0.05
"""What a component within the noise keeps of its variance, so that held-out answers can still speak for it."""
LEAST_GAIN_A_PROFILE = 0.05
"""A further profile must gain this share of what two profiles gain over item means."""

# Stability, and the choice between models

STABLE = 0.8
"""The least correlation between two halves' memberships at which a profile replicates, as is usual of a reliability."""
SPLITS, STABILITY_SAMPLE = 3, 20_000
"""The usual number of splits, and the subjects that stand in for more where stability is measured unasked."""
DOUBTFUL = (0.55, 0.88)
"""A candidate whose stability so far lies between these is split again."""
MODELS_A_SPLIT = 3
"""A split takes about as long as fitting so many candidates, so a longer comparison can afford more splits."""
SMALL_GAIN, MOST_LOSS = 0.01, 0.005
"""A simpler model may give up this share of the best one's gain over item means, or a standard error. It never gives
up more than the second share of the loss.
"""
SCORING_ITERATIONS = 15
"""Of a candidate's fit. Later ones move the vertices, and leave the predictions as they are."""
ERROR_GROUPS = 100
"""Random groups of subjects, whose sums give a standard error to within 7%."""

# Effects

EFFECT_REPLICATES = 40
"""They measure only the uncertainty about Θ, and the degrees of freedom allow for their number."""
FRESH_REPLICATES, FRESH_SHARE = 6, 0.1
"""At least this many replicates, and this share of them, are also fitted afresh, to look for a second solution."""
WIDER_AFRESH, OTHER_SOLUTION = 1.25, 2.0
"""All are fitted afresh if the fresh and the warm ones' distances from the fit differ by this ratio. A pair that lie
the second number of such distances apart have reached different solutions.
"""

# Warnings

WORST_CONDITION = 1e3
"""Of the vertices. Errors in the memberships grow with it."""
LEAST_RELIABILITY = 0.2
"""The share of a direction's variance that the responses must explain, for it to count as measured."""
LEAST_MEASURED, UNMEASURED = 0.1, 0.05
"""The same for all directions together, and for the weakest, below which `bayes` warns."""
FEW_SUBJECTS = 10
"""With fewer for each profile, that is the likely cause."""
NARROW_PLATEAU = 1.5
"""Eigenvalues that fall by more than this in all are not noise, however gently they fall."""
MISFIT = 0.2
"""In an item's standard deviations, beyond chance: how far its fitted mean may lie from its observed one."""
SAME_VERTICES = 0.4
"""The least correlation between the memberships with and without the pure subjects, where subjects are dense."""
OUTLYING_SDS = 6.0
"""Standard deviations from the mean beyond which the pure subject of a small profile is suspect."""

# `bayes`: priors

LEAST_CONCENTRATION = 0.03
"""a is this plus an exponential. Nine subjects in ten are then nearly pure, and with less the faces are too thin."""
CONCENTRATION_SD = 1.5
"""Of the mean of log a, around 0: two standard deviations span 0.05 to 20."""
CONCENTRATION_DIFFERENCE_SD = 0.05
"""The scale of a heavy-tailed prior on the profiles' differences in log a: they stay near equal unless data insist."""
BARRIER = 0.6
"""With about this much, a level that nobody in a profile gave keeps the probability that its posterior mean has."""
MOST_TRIALS = 1000.0
"""Effective trials of a fraction. Data with no noise would have infinitely many."""
USUAL_SLOPE = 2.0
"""The standard deviation of an item's log odds over the profiles. That of uniform probabilities is 1.8."""
SLOPE_PRIOR_ITEMS = 4.0
"""The prior on the slopes' covariance counts for this many items, so that a few cannot make it singular."""
STEEPEST, STEEPNESS_COST = 3.5, 0.04
"""Steeper items would have only 0 and 1 at the vertices. Slopes e times too steep cost this many nats a subject."""
SURPLUS_SCALE, SURPLUS_TAIL = 0.1, 1.5
"""A heavy-tailed prior holds a score's variance within about 10% of what the covariates' own noise explains."""
LEAST_SCORE_VARIANCE = 1e-5
"""Of a covariate score, whose whole variance is 1. Float32 cannot resolve much less."""
COVARIATE_SHARE, COVARIATE_SUBJECTS = 0.01, 5.0
"""A fit given the covariates still counts their own likelihood, for this share of the subjects and this many more.
Without that, the prior given the covariates could narrow for ever while the items steepen.
"""
STRENGTH_DOF, STRENGTHS = 4.0, (0.1, 1e5)
"""Of the gamma distribution of the rows' prior strengths, and their range. A marker gene's is far below most."""
VERTEX_PRECISION = 20.0
"""Where the data say nothing, a vertex is uncertain by about a fifth of the simplex's side."""
LEAST_BETA_SIZE = 0.1
"""The least sum of a Beta distribution's shapes. An approximate variance may be more than any Beta can have."""
LEAST_SHARE = 0.05
"""In a draw by stick breaking, a profile expects at least this part of its usual share of the remainder."""

# `bayes`: sampling weights

ENOUGH_SUBJECTS, LEAST_EFFECTIVE_SHARE = 500, 0.5
"""Weights are trimmed if the effective sample is smaller than both this number and this share of the subjects.
Below that, a few subjects have too much leverage for a first-order bias correction.
"""
HEAVIEST_SUBJECT = 5.0
"""They are trimmed too if one subject weighs more than this many of that smaller number of equal subjects."""
TRIMMING_MARGIN = 4.0
"""Twice the distance that chance gives. Θ is noisy, so its span misses part of a harmless change."""

# `bayes`: the integral

LEAST_POINTS, MOST_POINTS = 256, 1024
"""Of quadrature. Past the second, EP is the quicker."""
LARGEST_TABLE = 1 << 24
"""Entries in the table of every level at every point. Very long tests take fewer points, and so EP."""
COARSEST = 0.08
"""The most that the points may add to a posterior mean's squared error, as a share of it, were they random. They are
evenly spaced, so in two dimensions they add far less. With more dimensions, the aim is lowered in proportion.
"""
LATE_STEP = 36
"""From this step on, the logit link lets its points be twice as coarse before EP takes over. A fit that has come so far
on them is nearly done, and on steep items EP's gradient would lead it round in circles.
"""
REDRAW_DISTANCE = 0.6
"""The points are drawn again once log a is this far from theirs, before their masses grow uneven."""
COARSEST_LIKELIHOOD, COARSENESS_SAMPLE = 0.25, 256
"""As `COARSEST`, for `log_prob` to take the points for every subject, and the subjects that this is measured on. The
mean of its estimate is then low by at most about 0.1 nat. On wide posteriors, EP's can be high by 0.6.
"""
LEAST_LOGIT = -1000
"""Of a subject's prior logits, beside its largest. Lower, and hardly a point but the vertices keeps any mass."""
RESOLVED, WEAK_RESPONSES = 30.0, 1.5
"""`log_prob` of a fit by EP takes the points where this many fall within a posterior, or where the responses shrink
the prior's volume by under this many nats.
"""
CATEGORICAL_SCHEDULE, DOSAGE_SCHEDULE = (10, 1, 0.0), (4, 4, 0.25)
"""Enough for EP to settle from the prior. A pass over thousands of columns is costly, so those take fewer."""
COUNTS_SCHEDULE = (4, 1, 0.25, 0.7, 8)
"""Undamped, a membership that rests on one or two counts swings between two values for ever."""
GAUSSIAN_SCHEDULE = (3, 4, 0.0)
"""The log likelihood is quadratic, so only the prior takes EP any time."""
ROUGH_SCHEDULE = (3, 1, 0.0)
"""Enough to find where to take a subject's quadratic."""
EP_SWEEPS, NEAR_SWEEPS, WARM_SWEEPS = 10, 3, 4
"""Enough for EP to settle on a fixed quadratic: from the prior, from its mean, and from the step before."""
EP_DAMPING = (0.95, 0.5)
"""How far the sites move, in turn. They are renewed together: long steps alone can cycle, and short ones lag."""
LEAST_SITE_PRECISION = 0.1
"""Under a < 1 the exact one is negative, and the product need not be a distribution."""
LEAST_LOGIT_VARIANCE = 0.01
"""The logit's curvature is a difference, which a shorter step would leave to rounding."""
WIDEST_GAUSSIAN = 0.1
"""The share of the prior's variance that posteriors may keep, for a Gaussian to pass for their true shape."""

# `bayes`: L-BFGS

MOST_LBFGS_ROWS = 40
"""Of Θ, for a family that can also take Newton steps by row."""
MOST_HOST_COEFFICIENTS = 1 << 14
"""Up to this many in Θ, the host does a GPU's algebra on the parameters, which is hundreds of tiny steps a pass."""
LBFGS_ITERATIONS = 450
LBFGS_MEMORY, LBFGS_EXPERIENCE = 60, 10
"""Steps remembered, and how many it takes to meet the directions that the preconditioner misjudges."""
LONGEST_STEP, FLAT_STEP = 1.5, 0.15
"""In any one coordinate: all are logs, log odds or of unit scale. Along a flat direction a step is this share of that,
since the likelihood repeats itself as the simplex turns.
"""
TOLERANCE, TOLERANCE_A_SUBJECT = 0.05, 1e-4
"""In nats. The first is what a parameter a third of a standard error off costs, and the second the integral's error."""
VERTEX_TOLERANCE = 0.01
"""The least tolerance for each of the (K - 1)² slow ways to move the vertices. Half the integral's error is added
under EP with wide posteriors, whose approximate gradient would drive them on for ever.
"""
TRUSTED_A_PARAMETER, TRUSTED_A_SUBJECT = 0.05, 1e-3
"""With many subjects, the fit ends with an unchecked step once that promises less than both of these, in nats. Such a
step is a third of the parameters' standard error, and moves the memberships by 5% of their sd.
"""
ROUGH_POINTS = 4
"""A fit to a sample is only a start, and takes this many times fewer points."""
SMALL_MOVE = 0.003
"""In nats a parameter. After a quasi-Newton step that gains less than this, what is left is far smaller still."""
WARM_MOVE, CHANGED = 0.04, 2.0
"""The same for two steps from an earlier model, which are then under a third of the parameters' standard error. Another
sample as large gains about one nat a parameter in all, so the second number shows a change.
"""
REVIEW_STEPS = 12
"""Steps between looks at whether the optimiser is getting anywhere."""
BAYES_SAMPLE = 4000
"""With over twice as many subjects, most steps are taken on a sample of this size."""
ROUGH_INFORMATION = {"concentration": 0.3, "turn": 0.03, "axes": 0.1, "variance": 0.03}
"""About what a subject tells of each. They only size the first steps."""
INITIAL_CONCENTRATIONS = (0.3, 20.0)
"""The range of the starting a. Projection piles spectral memberships on the faces, so less is no evidence."""
INITIAL_SMOOTHING = 0.1
"""The share of the way from the spectral Θ to the levels' frequencies at which the fit starts."""
ALTERNATING_PROJECTIONS = 50
"""That bring M within the covariates' ranges. What is left is shrunk away."""

# `bayes`: further starts

CLEAR = 1.5
"""An eigenvalue this many times the edge of the noise is structure. The edge itself is good to about a fifth."""
RANDOM_START_STEPS = 2
"""Of the power method. Many more would bring every start to the spectral fit's subspace."""
EM_STEPS, EM_PSEUDOCOUNTS = 30, (0.3, 0.1)
"""Enough to rank the starts, and what is added to a subject's and to a profile's counts."""
RANDOM_STARTS, SCREENING_PRODUCTS = (1, 12), 1.2e7
"""The fewest and the most that n_init="auto" screens, and the stored entries times K for a step of them all."""

# `bayes`: the orientation of the simplex under the logit link

FLAT_CONCENTRATION = 0.75
"""With a lower mean a, subjects crowd the faces. Those then fix the simplex, and no Gaussian approximation holds."""
SIMPLE_STRUCTURE = 1.5
"""The weight of simple structure beside the memberships' third moments. Half or twice this does about as well."""
ORIENTATION_VETO, CERTAIN_VETO, CERTAIN = 1 / 3, 0.2, 5.0
"""The mean of a log likelihood ratio over its variance is 0.5 if the first model is true, and 0 for a tie. Above the
first number the data decide. The second will do if the mean is the third number of standard errors above zero.
"""
ORIENTATION_PRECISION = 1.0
"""For a subject and a squared radian, of the prior that holds a preferred orientation. Slopes have about as much."""
SAME_DIRECTION = 0.95
"""With a cosine above this at every vertex, optimising from the other orientation would only lead back."""
ORIENTATION_STARTS, ORIENTATION_STEPS, ORIENTATION_PRODUCTS = 64, 40, 1e7
"""Of the search. Many profiles take fewer starts, to keep a step within the last number of multiplications."""

# `bayes`: Newton steps by row

NEWTON_ITERATIONS = 500
MEMBERSHIP_TOLERANCE, COUNTS_TOLERANCE = (0.02, 1e-4), (0.0, 8e-4)
"""The fit ends once an iteration moves the memberships by this share of their sd, plus this much. Real counts drift
slowly for long, however sharp they are.
"""
LEAST_DAMPING = 0.3
"""The moves are shortened whenever one undoes the last, down to this share. Less would pass for convergence."""
CORRECTION_DAMPING = 0.3
"""The weight of the latest iteration in the bias correction. Θ's step answers the same gradient, and at full weight the
two overshoot each other by turns, ever further where the profiles are many and the features few.
"""
STRENGTH_ROUNDS, STRENGTH_TOLERANCE = 8, 0.1
"""Θ and its prior's strengths are renewed in turn, until the usual strength moves by this share."""
HEAVY_LEVERAGE = 0.5
"""Above this leverage of the subjects on Θ, the 90% intervals of new genotypes covered 80% or less."""
SHARP_SD, LIGHT_LEVERAGE = 0.1, 0.2
"""With wider posteriors, or more leverage, the quadratics are too rough to optimise the vertices on."""
DEEP_SD = 0.03
"""The same for counts, as the length of a subject's whole error. Above it, alternation places the vertices as well."""
OVERDISPERSED = 1.25
"""Counts that vary this many times as much as a multinomial would push the vertices past Θ = 0 if they could."""
VERTEX_STEPS, VERTEX_STEP, VERTEX_PENALTY = 3, 0.05, 0.1
"""How many steps the vertices take on one set of quadratics, how long, and what holds them back for each subject. The
quadratics are true only nearby.
"""

# `jml`

JML_ITERATIONS, JML_TOLERANCE = 5000, 2e-7
"""It has converged when an iteration adds less than this to the log likelihood of an average answer."""
JML_SCORING_STEPS = 14
"""Of the interior-point method. Each cuts the duality gap about tenfold."""
