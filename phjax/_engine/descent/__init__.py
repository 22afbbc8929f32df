"""One run of a solver from a start to a local optimum, alone or in a batch."""
