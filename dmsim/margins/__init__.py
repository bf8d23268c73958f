"""Disk and classical margins of a linear loop, and the perturbation that destabilizes it."""
