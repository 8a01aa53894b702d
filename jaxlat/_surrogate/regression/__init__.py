"""The fit for given variances, which starts at `linear`, and its posterior, at `process`.

observations         points, values and gradients as weighted right sides
ridge                the two solvers that factorise
error_estimate       the error of a fit
direct               the route through those solvers
conjugate_gradients  the route for systems that are too large to factorise
linear               the choice of a route, and the fit of columns of values
warped_fit           the fit through an output warp
covariance           the posterior covariance of the coefficients, by either route
process              a conditioned Gaussian process, with its calibrated amplitude
"""
