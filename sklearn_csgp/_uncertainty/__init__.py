"""The numerics behind `uncertainty` and Shapley effects. They see the public API only."""
