"""Where a function lives, and the coordinates in which a surrogate sees it.

| Module | Job |
|---|---|
| `laws` | The record of a distribution, and its quadrature rule |
| `refinement` | An adaptive rule for a law with gaps or kinks |
| `tails` | Whether a law has heavy tails, or a spike at an end |
| `scipy_laws` | Reading that record from SciPy |
| `tables` | The named columns of data frames, rows and dicts |
| `cells` | Empty cells, and dates or numbers that come as text |
| `discrete` | `Categories`, and the records of discrete laws |
| `from_data` | Guessing the inputs from a table |
| `domains` | `Box`, `Torus` and `Inputs` |
| `comparison` | Whether a stored domain is the caller's, up to rounding |
| `chart` | The map from a domain's points x to the reference coordinates u |
| `polynomials` | The laws' orthonormal polynomials in u, and the contrasts of categories |
| `latin_hypercube` | Stratified random points of the unit cube |
| `density` | The density that plans follow, and the row weights that undo it |
| `labels` | From the labels of categories to their indices |
| `point_checks` | Errors and warnings about points outside a domain, or in the wrong units |
| `given_points` | Reading a caller's arrays and data frames |
"""
