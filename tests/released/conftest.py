import pytest

from rarehpc.model.evaluator import Evaluator


@pytest.fixture
def solves(monkeypatch):
    """The size of each call of the real model."""
    sizes, call = [], Evaluator._call

    def counted(self, name, function, u, *more):
        sizes.append(len(u))
        return call(self, name, function, u, *more)

    monkeypatch.setattr(Evaluator, "_call", counted)
    return sizes
