"""Tracing a model's function into a CasADi graph, and evaluating it either way."""
