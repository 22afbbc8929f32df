"""Proposes starts, descends from them in batches, and selects. It starts no job and never warns."""
