"""Figures, the terminal summary and the dashboard."""
