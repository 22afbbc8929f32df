import numpy as np

import phjax as ph
from phjax._durations.search.branches import partitions


def test_branch_search_finds_the_true_structure():
    assert len(list(partitions(16))) == 231
    for shapes in [(1, 4, 11), (3, 37)]:
        truth = ph.HyperErlang(shapes, means=3.0 ** np.arange(len(shapes))).dist()
        assert ph.fit(truth, ph.HyperErlang, order=sum(shapes)).model.shapes == shapes
