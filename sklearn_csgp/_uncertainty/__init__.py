"""The numerics of failure probabilities and Shapley effects, on an estimator's public API."""
