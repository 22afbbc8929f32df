"""Parametrisations: unconstrained leaves in, a valid distribution out."""
