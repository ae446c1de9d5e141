import numpy as np
import pytest

import vsi_fenicsx as vsi

HEAT = {"u": {"lap(u)": 0.5}}


@pytest.mark.slow
def test_both_spellings_serve_everywhere():
    def run(key):
        choice = {key: {"x": "periodic"}}
        data = vsi.simulate(HEAT, cells=(40,), size=(8,), start=0, steps=6, dt=0.1, **choice)
        result = vsi.identify(data, terms="lap(u)", **choice)
        return result.boundaries, vsi.forecast(HEAT, data, start_frame=5, **choice).read("u", 1)

    (kinds, u), (same_kinds, same_u) = run("boundary"), run("boundaries")
    assert kinds == same_kinds == {"xmin": "periodic", "xmax": "periodic"}
    assert np.array_equal(u, same_u) and u[0] == pytest.approx(u[-1])


def test_the_two_spellings_do_not_go_together():
    with pytest.raises(vsi.InputError, match="only boundary"):
        vsi.simulate(HEAT, boundary="periodic", boundaries="natural")
