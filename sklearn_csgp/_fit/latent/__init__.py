"""Fit the latent processes of classes and counts, through their pseudo-observations."""
