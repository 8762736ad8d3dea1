"""The chance of the data, given the log rates."""
