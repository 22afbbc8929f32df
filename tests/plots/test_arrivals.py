import numpy as np
from processes import BURSTY, bursty_trace

import phjax as ph


def test_the_sheet_has_its_panels():
    titles = [ax.get_title() for ax in ph.plots.diagnostics(BURSTY, bursty_trace()).axes]
    assert titles[:3] == ["Survival of gaps", "Correlation of gaps", "Dispersion of counts"]
    assert len(titles) == 6 and len(ph.plots.diagnostics(BURSTY).axes) == 4


def test_the_fast_phase_is_shown_on_top_during_a_burst():
    image = ph.plots.states(BURSTY, [2.0] * 5 + [0.05] * 200 + [2.0] * 5).images[0].get_array()
    np.testing.assert_allclose(image.sum(0), 1)
    assert image[1, 750] > 0.99 and image[1, 200] < 0.05
