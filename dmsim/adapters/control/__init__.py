"""python-control's block diagrams as models."""
