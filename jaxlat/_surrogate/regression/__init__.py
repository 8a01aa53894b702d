"""The fit for given variances: ridge solvers and the error estimate."""
