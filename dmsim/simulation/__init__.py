"""Nonlinear runs, with perturbations or multisines injected at the taps."""
