"""The sparse learner: sparse Bayesian learning by empirical Bayes. Start at `search`.

candidates  which terms are worth a look
estimates   a fit of the active terms, and what it says of each candidate's coefficient
features    what the coefficients of simpler terms foretell of a term's own
prior       the scale mixture that turns estimates and features into variances
gram        the Gram matrix of the active terms, kept from round to round
search      the rounds, and when they stop

No setting here follows from theory. The comment beside a rule says what happens without it. Errors
are geometric means over a few problems of the class that is named. "Sparse polynomials" have about
ten monomials in 10 to 50 dimensions, and "few active inputs" are up to five among 20 to 40.
"""
