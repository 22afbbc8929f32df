"""A user's model as the engine sees it: a structure, a vector, and a space."""
