"""The sparse learner: sparse Bayesian learning by empirical Bayes. Start at `search`.

candidates  which terms are worth a look
estimates   a fit of the active terms, and what it says of each candidate's coefficient
features    what the coefficients of simpler terms foretell of a term's own
prior       the scale mixture that turns estimates and features into variances
gram        the Gram matrix of the active terms, kept from round to round
search      the rounds, and when they stop
"""
