"""Whatever a released version offers is still there. The surface may only grow."""

import json

import pytest

import rarehpc as rh
from rarehpc.estimators.methods import METHODS
from released.surface import surface
from support import ROOT

RELEASES = {
    commit: json.loads((ROOT / f"tests/data/surface-{commit}.json").read_text(encoding="utf-8"))
    for commit in ("0e50e6c", "fb9a4be")
}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

ADDING_A_METHOD = """
import numpy as np

import rarehpc as rh
from rarehpc.estimators.methods import METHODS, Definition
from rarehpc.estimators.protocol import Options, Request, Samples
from rarehpc.estimators.uncertainty import binomial


class CountOptions(Options):
    samples: Samples = 10_000


def count(shape, options, rng, trace):
    g = yield Request(rng.standard_normal((options.samples, shape.dim)), shape.finest)
    trace.step("batch", lowest=g.min())
    return binomial(int(np.sum(g <= 0)), options.samples)


METHODS["count"] = Definition("counting failures", count, CountOptions)
result = rh.estimate(rh.load_problem("linear", beta=2), "count", seed=1)
"""


@pytest.fixture(scope="module")
def present():
    return surface()


def for_each(part):
    cases = [
        pytest.param(name, old, id=f"{commit}-{name}")
        for commit, released in RELEASES.items()
        for name, old in released[part].items()
    ]
    return pytest.mark.parametrize(("name", "old"), cases)


def broken_calls(old, new):
    """The parameters for which a call that fitted the old ones fails, or means something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            broken.append(name)
            continue
        new_place, new_kind, new_default = now.pop(name)
        has_moved = kind in BY_POSITION and new_place != place
        if has_moved or new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in now.items() if default is None and "VAR" not in kind]


def test_the_comparison_of_parameters_notices_each_kind_of_break():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert broken_calls([first, second], [first, second, ["c", "KEYWORD_ONLY", "0"]]) == []
    assert broken_calls([first, second], [first]) == ["b"]
    assert broken_calls([first, second], [second, first]) == ["a", "b"]
    assert broken_calls([first, second], [first, ["b", "KEYWORD_ONLY", "1"]]) == ["b"]
    assert broken_calls([first, second], [first, ["b", "POSITIONAL_OR_KEYWORD", "2"]]) == ["b"]
    assert broken_calls([first], [first, ["c", "KEYWORD_ONLY", None]]) == ["c"]


@for_each("names")
def test_a_name_keeps_its_parameters_and_members(name, old, present):
    new = present["names"][name]
    assert broken_calls(old["parameters"], new["parameters"]) == []
    for member, parameters in old["members"].items():
        assert broken_calls(parameters, new["members"][member]) == []


@for_each("commands")
def test_a_command_keeps_its_arguments_and_flags(name, old, present):
    new = present["commands"][name]
    assert old["flags"].items() <= new["flags"].items()
    assert set(new["required flags"]) <= set(old["required flags"])
    assert len(new["arguments"]) >= len(old["arguments"])
    assert sum(new["arguments"]) <= sum(old["arguments"]), "more arguments are required"


@for_each("settings")
def test_a_table_keeps_its_keys_and_their_defaults(name, old, present):
    new = present["settings"][name]
    assert [key for key, default in old.items() if key not in new or default not in (None, new[key])] == []
    assert [key for key in new.keys() - old.keys() if new[key] is None] == [], "a new key is required"


@for_each("bundled")
def test_the_built_in_jobs_and_profiles_are_still_there(name, old, present):
    assert set(old) <= set(present["bundled"][name])


def test_a_method_added_as_the_released_manual_says_still_runs():
    names = {}
    try:
        exec(ADDING_A_METHOD, names)
    finally:
        METHODS.pop("count", None)
    result, reference = names["result"], rh.load_problem("linear", beta=2).reference
    assert (result.method, result.calls) == ("count", 10_000)
    assert abs(result.probability / reference - 1) < 4 * result.cov
