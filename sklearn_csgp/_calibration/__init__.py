"""The numerics of `calibrate` and `history_match`, which use only an estimator's public API.

A *setting* is a distinct row of the controls, and a *quantity* is a curve of outputs or a single
output. `calibrate` reads `controls`, `prior` and `experiments`, builds the `posterior`, whose
likelihood is in `residuals`, samples it in `ensemble`, and tests it in `checks`. History matching
is in `comparison` and `misfit`.
"""
