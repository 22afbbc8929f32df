import pytest

import phjax as ph


@pytest.mark.parametrize("unit", [1e-7, 5e3])
def test_a_loss_with_no_target_finds_its_scale(unit):
    def loss(dist):
        return (dist.cdf(unit) - 0.5) ** 2 + (dist.cdf(4 * unit) - 0.9) ** 2

    result = ph.fit(None, order=2, loss=loss)
    assert result.converged and result.dist.ppf(0.5) == pytest.approx(unit, rel=1e-5)


def test_a_loss_that_is_tiny_at_every_model():
    unit = 1e-15
    result = ph.fit(
        None, order=2, loss=lambda d: (d.mean() - unit) ** 2 + (d.std() - 2 * unit) ** 2
    )
    assert result.converged and result.dist.std() / unit == pytest.approx(2, rel=1e-6)


def test_a_constraint_gives_the_scale_where_the_loss_has_none():
    """The Erlang varies least (Aldous and Shepp 1987)."""
    mean = ph.constraints.equal(lambda d: d.mean(), 1e6)
    result = ph.fit(None, order=3, loss=lambda d: d.var() / d.mean() ** 2, constraints=mean)
    assert result.converged and result.loss == pytest.approx(1 / 3, rel=1e-5)
