"""The model at one parameter value: priors, likelihood, gradient and kriging."""
