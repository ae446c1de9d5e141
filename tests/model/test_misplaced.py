"""Every entry of a result file that was meant to count is honoured or refused."""

import json

import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation.problem import boundary_kinds

TERMS = {"lap(u)": {"coefficient": 0.5}}
SIDES = ("xmin", "xmax", "ymin", "ymax")


def written(folder, top=(), equation=()):
    document = {"format_version": 2, "equations": {"u": {"terms": TERMS, **dict(equation)}}}
    (path := folder / "r.json").write_text(json.dumps(document | dict(top)))
    return path


@pytest.mark.parametrize(
    ("top", "equation", "cause"),
    [
        ({}, {"u^2": {"coefficient": 1}}, r"equations.u.u\^2 is not read"),
        ({}, {"u": -0.3}, "equations.u.u is not read"),
        ({}, {"reactions": {"u^2": -0.3}}, "equations.u.reactions is not read"),
        ({}, {"terms": {"u": {"coefficient": 1, **TERMS}}}, r"terms.u.lap\(u\) is not read"),
        ({"v": {"terms": TERMS}}, {}, "v is not read"),
        ({"boundary": {"x": "periodic"}}, {}, 'Write "boundaries", at the top'),
        ({}, {"boundaries": {"x": "periodic"}}, 'Write "boundaries", at the top'),
        ({"time_order": 2}, {}, 'Write "time_order", in an equation'),
    ],
)
def test_an_entry_under_the_wrong_key_is_refused(tmp_path, top, equation, cause):
    with pytest.raises(vsi.InputError, match=cause):
        vsi.load_result(written(tmp_path, top, equation))


def test_remarks_are_welcome(tmp_path):
    top = {"comment": "u is dye", "means": {"u": 0.5}, "version": 3}
    result = vsi.load_result(written(tmp_path, top, {"rows": 40, "source": {"page": 3}}))
    assert result.coefficients == {"u": {"lap(u)": 0.5}}


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [
        ({"x": "periodic"}, "periodic periodic natural natural"),
        ({"ymax": "No-Flux", "y": "dirichlet"}, "natural natural dirichlet natural"),
        ({"x": "neumann", "all": "periodic"}, "natural natural periodic periodic"),
        ({"inlet": "natural"}, "natural natural natural natural"),
        (dict.fromkeys((*SIDES, "zmin", "zmax"), "periodic"), "periodic " * 4),
    ],
)
def test_boundaries_may_be_named_as_for_the_flag(recorded, expected):
    kinds = boundary_kinds(SIDES, recorded, "auto")
    assert [kinds[side] for side in SIDES] == expected.split()


@pytest.mark.parametrize(
    "recorded", [{"left": "dirichlet"}, {"z": "periodic"}, {"all": "periodic", "top": "natural"}]
)
def test_an_unknown_boundary_is_refused_until_the_flag_settles_all(tmp_path, recorded):
    with pytest.raises(vsi.InputError, match=f"a boundary '{[*recorded][-1]}'.*--boundary"):
        vsi.simulate(written(tmp_path, {"boundaries": recorded}), cells=4, start=0, steps=1)
    assert boundary_kinds(SIDES, recorded, "natural")["xmin"] == "natural"
