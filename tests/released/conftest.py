import pytest

from rarehpc.model.evaluator import Evaluator


@pytest.fixture
def solves(monkeypatch):
    """The size of each call of the real model."""
    sizes, call = [], Evaluator._call_model

    def counted(self, u, *more):
        sizes.append(len(u))
        return call(self, u, *more)

    monkeypatch.setattr(Evaluator, "_call_model", counted)
    return sizes
