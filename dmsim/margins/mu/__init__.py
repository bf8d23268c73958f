"""The structured singular value μ: its bounds at one frequency, and its peak over all."""
