"""Threads, executors, deadlines and progress bars, which know nothing of fitting."""
