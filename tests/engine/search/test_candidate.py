import pytest
from grid import LOSSES, TARGETS, label
from reference import erlang

import phjax as ph

MODELS = [
    *(
        kind(3)
        for kind in (ph.CF1, ph.Coxian, ph.GeneralizedCoxian, ph.Acyclic, ph.Unicyclic, ph.General)
    ),
    *(kind(3) for kind in (ph.HyperExponential, ph.HypoExponential, ph.Erlang)),
    ph.HyperErlang((1, 2)),
    ph.Masked([1, 1, 0], [[0, 1, 1], [0, 0, 1], [1, 0, 0]], [0, 1, 1]),
]


@pytest.mark.filterwarnings("ignore:Moment . is off")
@pytest.mark.parametrize("loss_name", LOSSES)
@pytest.mark.slow
def test_every_model_with_every_loss_and_target(loss_name):
    for target_name, target in TARGETS.items():
        if target_name == "moments" and loss_name != "moments":
            with pytest.raises(ValueError, match="needs a sample or a density"):
                LOSSES[loss_name](target)
            continue
        loss = LOSSES[loss_name](target)
        # A second target needs only a model of each kernel, and the one with cycles.
        models = MODELS if target_name == "sample" else [MODELS[0], MODELS[5], MODELS[9]]
        results = {label(m): ph.fit(target, m, loss=loss, effort="quick") for m in models}
        for name, result in results.items():
            assert label(result.model) == name
            assert result.loss == pytest.approx(float(loss(result.dist)), rel=0.02, abs=1e-6)
            # Each family holds an exponential or an Erlang with the right mean.
            rival = erlang(3, 3 / 3.2) if name == "Erlang" else erlang(1, 1 / 3.2)
            assert result.loss <= loss(rival) * 1.001 + 1e-6, (name, target_name)
        assert results["General"].loss <= results["CF1"].loss * 1.02 + 1e-8
