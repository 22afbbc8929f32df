"""Finds the best of many descents, and checks it. It starts no job and never warns."""
