"""The smooth learner: a parametric spectrum and warps, tuned by the marginal likelihood.

A bump or a ridge has a dense spectrum. Few samples resolve few of its terms, but they do show how
fast the terms fall, and in which variables.

    spectrum         the family of prior variances, and the terms that matter under one of them
    hyperparameters  what is tuned, and its normal prior
    warp_jacobian    how the warps change the residual of a fit
    objective        the log posterior of the hyperparameters
    derivatives      its gradient and curvature
    optimise         the Levenberg-Marquardt iteration
    learn            `tune_smooth` and `smooth_kernel`, which the rest of the package calls

The learner in `traced` does a like job by automatic differentiation. `fit` keeps this one, whose
derivatives are written by hand, because it compiles nothing: a first call takes about a second and
not ten. Its solver also keeps the digits that accurate fits of formulas need.
"""
