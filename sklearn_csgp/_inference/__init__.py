"""The search for a mode, samplers and diagnostics, for any log likelihood and prior."""
