"""Linear loops: their matrices, their stability and their frequency response."""
