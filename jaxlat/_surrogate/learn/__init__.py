"""The learners of variances and warps, and the choice among them."""
