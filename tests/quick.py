"""The tests that ``pytest -m quick`` runs, in under two minutes on two cores with a cold cache.

The docstrings' examples call every public function. The others check each half's main results
against something independent. An entry is a file, or a test with all its parameters.
"""

QUICK = [
    "tests/test_docs.py::test_docstring_example",
    "tests/test_docs.py::test_the_api_page_names_everything_public",
    "tests/test_layers.py",
    "tests/test_quick.py",
    "tests/lattice/test_bounds.py",
    "tests/lattice/test_construction.py::test_crosses_match_brute_force",
    "tests/lattice/test_designs.py",
    "tests/lattice/test_kernel.py::test_predictive_variance",
    "tests/lattice/test_least_squares.py::test_real_values_match_a_dense_solve",
    "tests/lattice/test_s_n.py::test_it_is_the_sum_over_aliasing_pairs",
    "tests/surrogate/test_accuracy.py",
    "tests/surrogate/test_posterior.py::test_variances_and_intervals_are_the_textbooks",
    "tests/surrogate/test_surrogate.py::test_ishigami_closed_forms",
    "tests/surrogate/test_traced_fits.py::test_adapting_learns_which_input_each_output_depends_on",
    "tests/surrogate/test_traced_fits.py::test_vmap_over_values",
]


def is_quick(node_id):
    """Return whether the list holds this test of pytest's, or its file."""
    test = node_id.partition("[")[0]
    file = test.partition("::")[0]
    return test in QUICK or file in QUICK
