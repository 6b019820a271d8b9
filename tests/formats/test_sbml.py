import sys

import numpy as np
import pytest
from sbml_builder import event, math, parameter, rule, write_sbml
from support import TIMES, fitted

import odefit as of

A = 3 * np.exp(-0.5 * TIMES)


def local(model):
    own = model.getReaction(0).getKineticLaw().createLocalParameter()
    own.setId("k")
    own.setValue(0.2)


def function(model):
    math(model.createFunctionDefinition(), "lambda(A, k, A * k^2)").setId("f")


def assigned(model):
    parameter(model, "half", 0)
    for symbol, text in (("half", "k / 2"), ("A", "4 * half")):
        math(model.createInitialAssignment(), text).setSymbol(symbol)


@pytest.mark.parametrize(
    ("change", "law", "expected"),
    [
        (None, "cell * k * A", {"A": A, "B": 4 * (3 - A)}),
        (local, "cell * k * A", {"A": 3 * np.exp(-0.2 * TIMES)}),
        (function, "cell * f(A, k)", {"A": 3 * np.exp(-0.25 * TIMES)}),
        (assigned, "cell * k * A", {"A": A / 3}),
        (lambda m: m.getSpecies("A").setBoundaryCondition(True), "cell * k * A", {"A": 3 + 0 * A, "B": 6 * TIMES}),
        (lambda m: rule(m.createRateRule(), "cell", "1"), "cell * k * A", {"A": A * 2 / (2 + TIMES)}),
        (lambda m: rule(m.createAssignmentRule(), "k", "time"), "cell * k * A", {"A": 3 * np.exp(-(TIMES**2) / 2)}),
        (None, "piecewise(cell * k * A, time < 1.1, 0)", {"A": np.maximum(A, 3 * np.exp(-0.55))}),
        (lambda m: event(m, "time >= 2", A="A / 2"), "cell * k * A", {"A": A / (1 + (TIMES >= 2))}),
        (lambda m: event(m, "2 < time", k="0"), "cell * k * A", {"A": np.maximum(A, 3 / np.e)}),
    ],
    ids="plain local function assignments boundary growing rule piecewise event parameter-event".split(),
)
def test_models_follow_their_closed_forms(change, law, expected, tmp_path):
    found = of.simulate(of.read_sbml(write_sbml(tmp_path / "model.xml", change, law)), TIMES, {})
    for name, curve in expected.items():
        np.testing.assert_allclose(found[name], curve, rtol=1e-7, atol=1e-9)


def test_the_model_is_an_ordinary_one(tmp_path):
    model = of.read_sbml(write_sbml(tmp_path / "model.xml"))
    assert "dA/dt = -A*k" in str(model)
    assert fitted(model, of.simulate(model, TIMES, {"k": 1.7})).parameters.to_dict() == pytest.approx({"k": 1.7}, 1e-5)


@pytest.mark.parametrize(
    ("change", "law", "name"),
    [
        (None, "delay(A, 1)", "delay"),
        (lambda m: math(m.createAlgebraicRule(), "A - B"), "k", "algebraic rule"),
        (lambda m: event(m, "A < 1", A="3"), "k", "state-triggered event"),
        (lambda m: event(m, "time > A", A="3"), "k", "state-triggered event"),
        (lambda m: math(event(m, "time > 1", A="3").createDelay(), "1"), "k", "delay in the event 'dose'"),
        (lambda m: event(m, "time > 1", cell="3"), "k", "compartment, cell"),
        (None, "k * stranger", "stranger"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, law, name, tmp_path):
    with pytest.raises(of.ModelError, match=name):
        of.read_sbml(write_sbml(tmp_path / "model.xml", change, law))


def test_a_file_that_is_not_sbml(tmp_path):
    (tmp_path / "model.xml").write_text("<html>")
    with pytest.raises(of.DataError, match="not a sound SBML"):
        of.read_sbml(tmp_path / "model.xml")


def test_without_the_extra_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install .*\[petab\]"):
        of.read_sbml("model.xml")
