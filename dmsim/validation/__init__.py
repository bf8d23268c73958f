"""Whether the nonlinear simulation bears out a margin."""
