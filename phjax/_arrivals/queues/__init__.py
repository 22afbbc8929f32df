"""The queues that arrivals cause: solved for a process, and replayed for a trace."""
