"""A campaign's stored result, and the gate that judges it. Nothing here runs a model."""
