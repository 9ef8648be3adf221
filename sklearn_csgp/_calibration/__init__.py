"""The numerics behind `calibration`. They see an estimator's public API only."""
