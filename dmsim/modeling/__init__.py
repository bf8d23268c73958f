"""Nonlinear models: definition, tables, tracing, trim and linearization."""
