import logging

import jax
from reference import gamma_times

import phjax as ph


def test_a_bare_gradient_compiles_only_once(caplog):
    loss = ph.losses.nll(gamma_times())
    gradient = jax.grad(lambda model: loss(model.dist()) + model.dist().sf(1.0))
    gradient(ph.CF1(2))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        gradient(ph.CF1(2))
    assert not caplog.records
