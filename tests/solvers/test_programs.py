import logging

import jax
from reference import gamma_times

import phjax as ph


def test_a_second_data_set_does_not_compile(caplog):
    ph.fit(gamma_times(0, 1000), order=5)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        str(ph.fit(7 * gamma_times(1, 1300), order=5))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records
