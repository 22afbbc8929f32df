"""Continuous and discrete phase-type distributions, and what follows from them in closed form."""
