"""`mds`: the problem, and the classical scaling from which it starts."""
