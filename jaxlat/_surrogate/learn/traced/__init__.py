"""The learner of `fit_surrogate`, which has fixed shapes and so runs under `jit` and `vmap`."""
