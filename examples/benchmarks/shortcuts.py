"""What each shortcut of the engine gains: the time without it over the time with it.

Runs with and without it alternate. Give words on the command line to time only some shortcuts.
"""

import contextlib
import statistics
import sys
from unittest import mock

import jax
import jax.numpy as jnp
from common import in_fresh_process, lognormal, row, timed

import phjax as ph
from phjax._jobs.threads import _Pool

TIMES = lognormal(1000)
GROUPS = {seed: lognormal(200, seed) for seed in range(200)}


class Stages(ph.AbstractRepresentation):
    log_rates: jax.Array

    def dist(self):
        return ph.PH([1, 0], jnp.exp(self.log_rates)[:, None] * jnp.array([[-1, 1], [0, -1]]))


def many_rows():
    return ph.sweep(lognormal(10_000), range(1, 13))


def general():
    return ph.fit(TIMES, ph.General(4))


def hybrid():
    loss = ph.losses.nll(TIMES) + (lambda dist: 100 * (dist.sf(4.0) - 0.02) ** 2)
    return ph.fit(TIMES, order=6, loss=loss)


def groups():
    return ph.fit_many(GROUPS, order=4)


def own_model_groups():
    return ph.fit_many(dict(list(GROUPS.items())[:8]), Stages(jnp.zeros(2)))


def resamples():
    return ph.bootstrap(lambda dist: dist.mean(), ph.fit(TIMES, order=4), TIMES)


def sweep():
    return ph.sweep(TIMES, range(1, 7), ph.General, effort="quick")


def replaced(name, by):
    return lambda: mock.patch(f"phjax.{name}", by)


def one_by_one(function, items):
    return list(map(function, items))


def each_term(pairs):
    return [float(term.value(kernel)) for term, kernel in pairs]


# Each has the work that it is meant for, and a patch that takes it away.
LATER_CALLS = {
    "groups in batches": (
        groups,
        replaced("_durations.family.Durations._batch_size", lambda *_: 1),
    ),
    "resamples in batches": (resamples, replaced("_engine.resampling._MOST_TOGETHER", 1)),
    "threads that take turns": (
        groups,
        replaced("_jobs.threads._TurnTakingPool", _Pool),
    ),
    "scores in batches": (
        resamples,
        replaced("_durations.problem.DurationProblem.term_values", staticmethod(each_term)),
    ),
    "calls on all cores": (general, replaced("_jobs.threads.parallel_map", one_by_one)),
    "one thread for BLAS": (
        many_rows,
        replaced("_jobs.threads.serial_blas._controller", mock.Mock()),
    ),
    "one trace for all groups": (
        own_model_groups,
        replaced("_engine.descent.runner.Traces.get", lambda *_: None),
    ),
    "traces of built-in code kept": (
        hybrid,
        replaced("_numerics.sealing.is_built_in", lambda _: False),
    ),
    "programs found by their traces": (hybrid, replaced("_engine.programs.program.lift", None)),
    "chains for a user's loss": (
        hybrid,
        replaced("_durations.problem.DurationProblem.is_phase_invariant", lambda *_: False),
    ),
}
FIRST_CALLS = {
    "padded orders": (
        sweep,
        replaced("_durations.problem.DurationProblem.padded_order", lambda _, order, most: order),
    ),
    "no guard against underflow at first": (
        general,
        replaced("_durations.setting.DurationSetting.cheaper", lambda setting: setting),
    ),
}


def seconds(name, without):
    work, patch = (LATER_CALLS | FIRST_CALLS)[name]
    with patch() if without else contextlib.nullcontext():
        return timed(work)[0]


def first_seconds(name, without):
    return in_fresh_process(f"import shortcuts; print(shortcuts.seconds({name!r}, {without}))")


if __name__ == "__main__":
    row("shortcut", "work", "seconds with it", "times as long without")
    for name, (work, _) in (LATER_CALLS | FIRST_CALLS).items():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        measure, count = (seconds, 8) if name in LATER_CALLS else (first_seconds, 3)
        pairs = [(measure(name, False), measure(name, True)) for _ in range(count)]
        # The first pair of later calls has compiled their programs.
        pairs = pairs[1:] if name in LATER_CALLS else pairs
        ratio = statistics.median(without / usual for usual, without in pairs)
        row(name, work.__name__, statistics.median(usual for usual, _ in pairs), ratio)
