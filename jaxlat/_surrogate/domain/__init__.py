"""Where a function lives, and the coordinates in which a surrogate sees it.

| Module | Job |
|---|---|
| `laws` | The record of a continuous distribution |
| `scipy_laws` | Reading that record from SciPy |
| `domains` | `Box`, `Torus` and `Inputs` |
| `chart` | The map from a domain's points x to the reference coordinates u |
| `polynomials` | The laws' orthonormal polynomials in u |
| `latin_hypercube` | Stratified random points of the unit cube |
| `density` | The density that plans follow, and the row weights that undo it |
| `given_points` | Parsing and checking a caller's arrays and data frames |
"""
