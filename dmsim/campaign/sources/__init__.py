"""Loading the user's model, and knowing which files it is made of."""
