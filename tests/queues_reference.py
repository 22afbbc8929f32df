"""A queue solved by brute force, with a phase for each server and a state for each customer."""

import itertools

import numpy as np
from scipy.linalg import expm


class BruteForce:
    """The chain of a MAP/PH/c/K queue with numbered servers. The lowest idle one is taken first."""

    def __init__(self, process, service, servers, capacity):
        D0, D1, alpha, T = map(np.asarray, (process.D0, process.D1, service.alpha, service.T))
        self.alpha, self.T, self.servers, self.capacity = alpha, T, servers, capacity
        pools = list(itertools.product([None, *range(len(T))], repeat=servers))
        lines = [(pool, line) for pool in pools for line in range(capacity - servers + 1)]
        self.lines = [(pool, line) for pool, line in lines if not (line and None in pool)]
        place = {state: i for i, state in enumerate(self.lines)}

        self.serving, arriving = np.zeros((2, len(place), len(place)))
        for (pool, line), i in place.items():
            for rate, state in self._service_moves(pool, line):
                self.serving[i, place[state]] += rate
            if None in pool:
                for phase, chance in enumerate(alpha):
                    arriving[i, place[_with(pool, pool.index(None), phase), 0]] += chance
            else:
                arriving[i, place[pool, min(line + 1, capacity - servers)]] = 1.0
        self.serving -= np.diag(self.serving.sum(1))
        whole = np.kron(self.serving, np.eye(len(D0))) + np.kron(np.eye(len(place)), D0)
        whole += np.kron(arriving, D1)
        whole[:, 0] = 1.0
        shares = np.linalg.solve(whole.T, np.eye(len(whole))[0]).reshape(len(place), -1)

        self.numbers = np.array([servers - pool.count(None) + line for pool, line in self.lines])
        self.pmf = np.bincount(self.numbers, shares.sum(1))
        self.seen = shares @ D1.sum(1) / (shares @ D1.sum(1)).sum()
        self.lost_share = self.seen[self.numbers == capacity].sum()

    def _service_moves(self, pool, line):
        for server, phase in enumerate(pool):
            if phase is None:
                continue
            exit_rate = -self.T[phase].sum()
            for other in range(len(self.T)):
                if other != phase:
                    yield self.T[phase, other], (_with(pool, server, other), line)
                if line:
                    yield exit_rate * self.alpha[other], (_with(pool, server, other), line - 1)
            if not line:
                yield exit_rate, (_with(pool, server, None), 0)

    def wait_sf(self, time):
        """A customer waits until those ahead, with no one after them, leave a server idle."""
        waits = (self.numbers >= self.servers) & (self.numbers < self.capacity)
        alive = self.seen[waits] @ expm(self.serving[np.ix_(waits, waits)] * time)
        return alive.sum() / (1 - self.lost_share)


def _with(pool, server, phase):
    return (*pool[:server], phase, *pool[server + 1 :])
