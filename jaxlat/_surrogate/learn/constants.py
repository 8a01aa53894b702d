"""The constants by which variances are learned, in `fit` and in ``adapt=True``.

None follows from theory. Each was chosen by experiment, for the reason beside it.
"""

import numpy as np

# The prior. A term's variance is its predicted variance times one of these scales. The smallest
# is for terms that a symmetry forbids, and the largest for terms that nothing foretells.
SCALES = np.exp([-14.0, -3.0, 0.0, 2.0, 5.0, 10.0, 18.0])
SHARES = np.array([0.15, 0.25, 0.4, 0.15, 0.04, 0.008, 0.002])
# The starting shares count as this many terms, so that no scale dies out on few scores.
SHARE_COUNT = 10
# However unlikely its neighbours make a term, the widest scale can still notice it.
LEAST_RATIO = np.exp(-14.0)
# How firmly the slopes of energies, and of bounded features, are held to their starting values.
STIFFNESS, INTERCEPT_STIFFNESS = 4.0, 0.1
# Steps towards the likeliest slopes in a round, from scratch and after a search on fewer samples.
# The next round goes on from there.
PRIOR_STEPS = 9, 5
# No step changes a typical log variance by more than this.
LONGEST_STEP = 3
# A term's variance is at most this many times its squared score, so the prior cannot run away.
MOST_VARIANCE = 30
# The slopes are fitted to the strongest eighth of the terms and as many others, within bounds.
PRIOR_TERMS = 1024, 3072
# The energy of a term that was never scored, as a logarithm relative to the noise of a score.
UNKNOWN_ENERGY = -6.0

# A round. Choosing variances from the samples may take at most this share of the spare equations.
MOST_EXCESS = 0.5
# The next fit expects the noise to fall as the error just did, to this power, but by no more than
# this factor. Smoothing by the last residual alone takes twice the rounds.
MOMENTUM, LEAST_FALL = 1.5, 0.02
# A term is kept if its variance is above this share of the noise of its score.
WORTHWHILE = 0.1
# Terms kept for each equation. The rest count as noise, and more gain nothing.
TERMS_PER_EQUATION = 3
# Large problems keep this many terms, or half as many as equations if that is more.
AMPLE_TERMS = 3328

# The search of `fit`. It stops when three rounds leave this share of the squared error or more, or
# two if it started from a search on fewer samples,
STALLED = 0.8
# one round after the error is within this factor of rounding,
NEAR_ROUNDING = 8
# after this many rounds, or after the work of this many factorisations of the largest size.
MOST_ROUNDS, MOST_WORK = 30, 8
# A Gram matrix is kept in float32 while terms are this share of the equations or less, and the
# squared error is above this. Refinement in float64 then converges at once.
ROUGH_SHARE, ROUGH_NOISE = 0.82, 1e-16
# Above this many terms, the factor of the best round serves the final fit too.
COSTLY = 1024
# The simplest terms are scored whatever the data show: so many for each equation, within bounds.
SIMPLE_PER_EQUATION, LEAST_SIMPLE, MOST_SIMPLE = 24, 2048, 24_000
# Neighbours of strong terms that are scored, for each term that may be kept.
NEIGHBOURS_PER_TERM = 6
# The share of a first guess that comes from the caller's `prior`.
HINT_TRUST = 0.7
# Terms are chosen on this many random mixtures of the outputs.
SKETCH = 4
# Terms are dropped from the result while they add less than this share of its squared error.
NEGLIGIBLE = 0.01

# ``adapt=True`` runs this many rounds, each with this many steps for the prior.
ADAPT_ROUNDS, ADAPT_STEPS = 4, 5
# It pays for its places whether or not it uses them, so it has fewer and fills them sooner.
ADAPT_TERMS, ADAPT_WORTHWHILE = 2, 0.005
# Its first fit smooths with this share of the variance, which keeps it well conditioned.
FIRST_NOISE = 1e-3

# Outputs apart. A coefficient is clear if its square is this many times its noise.
CLEAR = 8
# Outputs are unlike if the shared fit has this many times more clear terms than most of them use.
UNLIKE = 1.4
# A trial pays if it cuts the error by this factor. Each that does buys one that does not,
# up to so many.
GAIN, PATIENCE = 2.0, 8
# So many outputs or fewer are tried alone in any case.
FEW_OUTPUTS = 4
# An output leaves its group only for an error that is smaller by this factor.
MARGIN = 1.3

# Smooth spectra. The normal prior of the slopes, in the order of the features in `spectra`: each
# coordinate's own, the shared ones of a factor, and those of a whole term.
OWN_WIDTHS = np.array([2.5, 0.9, 0.4])
FACTOR_SLOPES, FACTOR_WIDTHS = np.array([[-1.5, 0, -1, -1, 0], [3, 2, 2, 1, 0.5]])
TERM_SLOPES, TERM_WIDTHS = np.array([[0.5, -1, 0, 0, 0, 0, 0], [1, 2, 1, 1, 1, 1, np.inf]])
# The same for the skew and the swell of a range, a swell that all share, and the values' scale.
BEND_WIDTHS, SHARED_SWELL, SCALE_WIDTHS = (0.25, 0.2), 0.4, (1.5, 1.5)
# The limit of a scale's parameters, which admits the logarithm of values that span 26 decades.
MOST_SCALE = 30.0
# Terms for each equation, within bounds. Those below this share of a score's noise are left out.
SMOOTH_PER_EQUATION, SMOOTH_TERMS, FAINTEST = 7, (1000, 6000), 1 / 400
# Functions drawn for a gradient. They add a sixth to the noise that the samples give it.
DRAWS = 32
# Steps for the spectrum alone: until it is about right, the likelihood misleads the bends.
SPECTRUM_STEPS = 3
# A step changes a typical log variance by at most this, and must promise this gain in likelihood.
LONGEST_MOVE, LEAST_GAIN = 2.5, 1.5
# The weight in that limit of the terms that lie far beyond those kept.
BARRIER = 4
# The most that doubt about the slopes adds to twice a log variance.
MOST_DOUBT = 5.0
# Bends and scale are taken to leave at least this share of the spare equations.
LEAST_SPARE = 0.2
# A scale makes a refit slower and nonlinear, so it must gain this likelihood for each equation.
SCALE_GAIN = 0.08
# The most steps on the first samples, and on more of them.
SMOOTH_STEPS = 20, 8
# Those later steps must promise this gain in likelihood for each equation.
LATER_GAIN = 0.04
# An error falls steeply if twice the samples divide it by this.
STEEP = 8
# Below this error, tuning on more samples and more terms would only follow rounding.
EXACT = 1e-12
# For their cost, smooth spectra are tuned in at most so many coordinates and equations.
SMOOTH_DIM, SMOOTH_EQUATIONS = 128, 1536

# The choice of kernel. Both kinds are first tried on so many equations, or at least points.
PILOT_EQUATIONS, PILOT_POINTS = 256, 24
# One that is ahead there by this factor goes on alone.
CLEAR_LEAD = 2.5
# The error of a sparse fit that was not run is taken to fall with this power of the samples,
# or by this power of the smooth fit's gain.
SPARSE_RATE, SPARSE_POWER = 2, 1.3
# A sparse fit has chosen far more from the samples, so its error estimate counts this many times.
DOUBT = 1.3
# A search gives up on a rival that it would not reach at its pace in twice this many rounds.
HOPE = 3

# A caller's own points are put into so many cells for each. Chance then crowds one in thirty.
CELLS_PER_POINT = 16
# Above these ratios of crowded points to the others, tuning needs float64, and they are clustered.
ROUGH_CROWDING, CLUSTERED = 0.1, 0.4
# A coordinate that takes at most so many values, each at two points or more, is that of a grid.
GRID_VALUES = 128
# A second fit has levels only up to this many times the root of the highest.
STABLE_LEVELS = 2.4
# A bend could absorb those last terms, so a coordinate has one only if it resolves this level.
BENT_FROM = 8

# Interpolation after a scale has so many nodes for each equation, within bounds, and in all.
NODES_PER_EQUATION, NODES, ALL_NODES = 32, (3072, 16384), 2**20
# It aims at this share of the fit's error.
NODE_ERROR = 0.2
# Terms slow every prediction, so past the lower bound it stops at this gain over a plain fit.
AMPLE_GAIN = 150
# If it multiplies the error by more than this, fits without a scale are tried too.
LOST = 1.5
# The weakest term is multiplied by this many of the strongest.
NODE_PAIRS = 16
# The most pairs of a term and one below it, which bounds the memory of the statistics.
NODE_WORK = 2**22
