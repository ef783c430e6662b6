"""The estimation problems of COPS 3 (Dolan, Moré and Munson, 2004) against their published optima."""

import pytest

from fermsense import load_model

OPTIMA = {"pinene": 19.8721, "gasoil": 5.2366e-3, "methanol": 9.02229e-3, "marine": 1.97462e7}
# From an independent SciPy fit, with the noise variance taken as SSE / (cells - parameters).
ESTIMATES = {
    "pinene": [5.9258e-5, 2.9634e-5, 2.0473e-5, 2.7447e-4, 3.9979e-5],
    "gasoil": [11.847, 8.3445, 1.0014],
    "methanol": [1.7752, 2.1680, 1.8576, 1.8024, 0],
}
STANDARD_ERRORS = {"pinene": [5.07e-7, 4.91e-7, 3.10e-6, 2.32e-5, 8.38e-6], "gasoil": [0.326, 0.308, 0.349]}


@pytest.mark.parametrize("solver", ["casadi", "cyipopt", "pyomo"])
@pytest.mark.parametrize("name", OPTIMA)
def test_every_solver_reaches_the_published_optimum(name, solver, reference, need, cli):
    need(solver)
    path = reference / "data" / "cops" / f"{name}.toml"
    model = load_model(path)
    unknowns = [*model.parameters, *(f"{state}.initial" for state in model.states if name == "marine")]
    found = cli("fit", path, path.with_suffix(".csv"), "--estimate", ",".join(unknowns), "--solver", solver, "--json")
    assert (found.exit_code, found.json["converged"], found.json["solver"]) == (0, True, solver)
    assert found.json["sse"] == pytest.approx(OPTIMA[name], rel=1e-4)
    rows = found.json["estimates"].values()
    if name in ESTIMATES:
        assert [row["value"] for row in rows] == pytest.approx(ESTIMATES[name], rel=5e-4, abs=1e-6 * (name != "pinene"))
    if name in STANDARD_ERRORS:
        assert [row["std"] for row in rows] == pytest.approx(STANDARD_ERRORS[name], rel=3e-3)
