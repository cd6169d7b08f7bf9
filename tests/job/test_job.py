import codecs
import itertools
import math
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarehpc as rh
from rarehpc.cli.arguments import parse_changes
from rarehpc.job.cases import MOST_CASES, expand, sweep
from rarehpc.job.job import load_job, site_profiles
from support import write

JOB = """\
# Étude
repetitions = 1000
seed = 12
store = "résultats/poutre.zarr"

[problem]
name = "diffusion-1d"
finest_level = 1

[[method]]
name = "mlsis"
samples = [1000, 2000]

[[method]]
name = "sus"
p0 = 0.25

[cluster]
kind = "serial"
"""
FORMULA = """\
method = "form"
cluster.kind = "serial"

[problem]
formula = "resistance - load^1"
correlation = [[1, 0.5], [0.5, 1]]

[problem.inputs]
resistance = { distribution = "normal", mean = 5, std = 1 }
load = { distribution = "normal", mean = [1, 2], std = 1 }
"""


def load(text=JOB, *changes):
    Path("job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_job("job.toml", parse_changes(list(changes)))


def keys(job):
    return [case.key for case in job.cases]


def meaning(job):
    return job.repetitions, job.seed, job.store, keys(job), job.cluster


def samples(job):
    return [(case.method.name, case.method.options.samples) for case in job.cases]


@pytest.mark.usefixtures("folder")
class TestAsPeopleSaveIt:
    def test_the_clean_file(self):
        job = load()
        assert (job.repetitions, job.seed, job.store) == (1000, 12, Path("résultats/poutre.zarr"))
        assert samples(job) == [("mlsis", 1000), ("mlsis", 2000), ("sus", 1000)]
        assert job.cases[2].method.options.p0 == 0.25 and job.cases[2].model.shape.dims == (10, 20)

    @pytest.mark.parametrize(
        "saved",
        [
            *(JOB.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
            codecs.BOM_UTF16_BE + JOB.replace("\n", "\r\n").encode("utf-16-be"),
            JOB.replace("\n", "\r\n"),
            JOB.replace("\n", "\r"),
            JOB.encode().replace("É".encode(), "É".encode("cp1252")),
            unicodedata.normalize("NFD", JOB),
            JOB.replace("1000", "1e3"),
            JOB.replace("1000", '"1000"').replace("2000", "2_000"),
            JOB.replace('"mlsis"', '"MLSIS"').replace("diffusion-1d", "Diffusion_1D").replace("serial", "Serial "),
            JOB.replace('"résultats/poutre.zarr"', "'résultats\\poutre.zarr'"),
            JOB.replace("p0 = 0.25", "p0 = 0.25\nsamples = 1000").replace("level = 1", "level = 1\nfixed_dim = false"),
            JOB.replace("[1000, 2000]", "[1000, 2000, 1e3]"),
        ],
        ids=itertools.count(),
    )
    def test_the_same_job_in_another_form(self, saved):
        assert meaning(load(saved)) == meaning(load())

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ('"sus"', "\u201csus\u201d", "line 15.*\n.*\n.*straight quotes"),
            ("seed = ", "seed =\xa0", "invisible character"),
            ("# Étude", "```toml", "code fence"),
            ("0.25", "0,25", "written as 0.5"),
            ("résultats/poutre", "results\\new", "backslash as an escape"),
            ("résultats/poutre", "C:\\Users", "forward slashes"),
            ("résultats/poutre", "C:/Users", "Windows drive"),
            ("résultats/poutre", "~results/beam", "start with ~/"),
            ("repetitions", "repetition", "Did you mean 'repetitions'"),
            ("[[method]]", "[[methods]]", "Did you mean 'method'"),
            ("diffusion-1d", "difusion", "Did you mean 'diffusion-1d'"),
            ("finest_level", "finest", "Did you mean 'finest_level'"),
            ('"mlsis"', '"mlsiss"', "Did you mean 'mlsis'"),
            ("samples", "Sample", "Did you mean 'samples'"),
            ('name = "sus"', "", "name is missing"),
            ('kind = "serial"', "seed = 3", r"above the first \[table\]"),
            ("repetitions = 1000", "repetitions = 0", "whole number >= 1"),
            ("repetitions = 1000", "repetitions = 2.5", "whole number >= 1"),
            ("repetitions = 1000", "repetitions = true", "whole number >= 1"),
            ("level = 1", "level = 13", "whole number >= 0 and <= 12"),
            ("0.25", "25", "p0 = 25 is not allowed. Use a number > 0"),
            ("0.25", "nan", "p0 = nan is not allowed"),
            ("[1000, 2000]", "[]", "no case to run"),
            (JOB, "", r"no \[problem\] table"),
        ],
        ids=itertools.count(),
    )
    def test_a_mistake_is_named_with_its_fix(self, old, new, message):
        with pytest.raises(rh.InputError, match=message):
            load(JOB.replace(old, new))

    def test_a_value_in_a_code_page_is_not_guessed(self):
        with pytest.raises(rh.InputError, match="Save it as UTF-8"):
            load(JOB.encode("cp1252"))

    def test_paths_start_from_the_job_or_from_home(self, folder, monkeypatch):
        monkeypatch.setenv("HOME", str(folder / "home"))
        model = "import rarehpc as rh\nproblem = rh.Problem(abs, dim=1)"
        on_disk = write(unicodedata.normalize("NFD", "home/mes études/modèle.py"), model)
        write(on_disk.with_name("job.toml"), 'store = "~/out.zarr"\nproblem = "modèle.py"\nmethod = "sus"')
        job = load_job("~/mes études/job.toml")
        assert job.store == folder / "home/out.zarr"
        assert job.cases[0].origin.recipe.path.samefile(on_disk)

    def test_the_default_store_is_named_after_the_job(self):
        assert load('problem = "linear"\n[method]\nname = "sus"').store == Path("results/job.zarr")


@pytest.mark.usefixtures("folder")
class TestChanges:
    @pytest.mark.parametrize(
        ("change", "expected"),
        [
            ("method.samples=5e2", [("mlsis", 500), ("sus", 500)]),
            ("method.SUS.samples = [300, 400]", [("mlsis", 1000), ("mlsis", 2000), ("sus", 300), ("sus", 400)]),
            ("method.0.samples=300", [("mlsis", 300), ("sus", 1000)]),
            ("method=[sis, sus]", [("sis", 1000), ("sus", 1000)]),
        ],
    )
    def test_methods(self, change, expected):
        assert samples(load(JOB, change)) == expected

    def test_an_option_goes_to_the_methods_that_have_it(self):
        assert keys(load(JOB, "method.p0=0.2")) == keys(load(JOB.replace("0.25", "0.2")))

    def test_other_tables(self):
        job = load(JOB, "repetitions=3", "problem.fixed_dim=True", "cluster.walltime=02:00:00", "cluster.workers=2")
        assert (job.repetitions, job.cases[0].model.shape.dims) == (3, (150, 150))
        assert (job.cluster.walltime, job.cluster.kind, job.cluster.workers) == (7200, "local", 2)
        assert load(JOB, "problem=linear", "problem.dim=7").cases[0].model.shape.dim == 7

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ("samples", "KEY=VALUE"),
            ("samples=500", "method.samples"),
            ("method.smples=5", "Did you mean 'samples'"),
            ("method.ce.samples=5", "unknown method 'ce'"),
            ("seed.x=1", "seed is not a table"),
        ],
    )
    def test_a_bad_change_is_explained(self, change, message):
        with pytest.raises(rh.InputError, match=message):
            load(JOB, change)

    def test_a_job_overrides_its_site_profile(self):
        write("site.toml", '[cluster]\nkind = "slurm"\npartition = "long"\nmemory = "2G"')
        cluster = load(JOB.replace('kind = "serial"', 'profile = "site.toml"\nworkers = 8\nmemory = "1G"')).cluster
        assert (cluster.kind, cluster.partition, cluster.memory, cluster.workers) == ("slurm", "long", 1024, 8)

    def test_builtin_profiles_are_found_by_name(self):
        text, name = JOB.replace('kind = "serial"', "workers = 8"), next(iter(site_profiles()))
        assert load(text, f"cluster.profile={name.upper()}").cluster.kind == "slurm"
        with pytest.raises(rh.InputError, match=f"Did you mean '{name}'"):
            load(text, f"cluster.profile={name[:-1]}")


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "#" * 2**20, "larger than 1 MiB"),
        (JOB.replace("p0 = 0.25", f"samples = {[*range(100, 101 + MOST_CASES)]}"), "the limit is 10,000"),
        (FORMULA.replace("std = 1", f"std = {[*range(1, 5000)]}"), "the limit is 10,000"),
        (JOB.replace("repetitions = 1000", "repetitions = 5e6"), "10,000,000 rows"),
        (JOB.replace("2000", "1e9").replace("diffusion-1d", "linear").replace("finest_level = 1", "dim = 1e4"), "GiB"),
        (JOB.replace("0.25", "[" * 5000 + "]" * 5000), "not valid TOML"),
    ],
    ids=itertools.count(),
)
def test_a_job_past_a_limit_is_refused(text, message):
    with pytest.raises(rh.InputError, match=message):
        load(text)


@pytest.mark.usefixtures("folder")
class TestFormulaJobs:
    def test_a_swept_parameter_becomes_a_coordinate_and_the_matrix_stays_whole(self):
        results = rh.run_study(write("job.toml", FORMULA), progress=False)
        assert results.inputs_load_mean.values.tolist() == [1, 2]
        exact = [math.erfc(beta / math.sqrt(2)) / 2 for beta in (4, 3)]
        np.testing.assert_allclose(results.probability[:, 0], exact, rtol=1e-3)

    @pytest.mark.parametrize("correlation", ["{ load.resistance = [0, 0.5] }", "[[[1,0],[0,1]], [[1,0.5],[0.5,1]]]"])
    def test_correlations_are_swept(self, correlation):
        job = load(FORMULA.replace("[[1, 0.5], [0.5, 1]]", correlation), "problem.inputs.load.mean=1")
        assert [case.model.problem.evaluate([1, 0])[0] for case in job.cases] == pytest.approx([5, 4.5])

    def test_spelling_makes_no_new_case_but_the_order_of_inputs_does(self):
        respelled = FORMULA.replace('"normal", mean = 5, std = 1', '"Normal", std = 1.0, mean = 5e0')
        *head, resistance, load_line = FORMULA.splitlines()
        assert keys(load(respelled.replace(" - ", "  \N{EN DASH} "))) == keys(load(FORMULA))
        assert not {*keys(load("\n".join([*head, load_line, resistance])))} & {*keys(load(FORMULA))}

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("load^1", "laod", "Did you mean 'load'"),
            ("mean = 5, std", "mean = 5, sdt", r"inputs\.resistance: .*Did you mean 'std'"),
            ('distribution = "normal", mean = 5', "mean = 5", "inputs.resistance = .*distribution"),
            ("[problem.inputs]", "[problem.input]", "Did you mean 'inputs'"),
            ("[[1, 0.5], [0.5, 1]]", "0.5", "correlation = 0.5 is not allowed"),
        ],
    )
    def test_a_mistake_is_explained(self, old, new, message):
        with pytest.raises(rh.InputError, match=message):
            load(FORMULA.replace(old, new))


LISTS = st.lists(st.integers(), min_size=1, max_size=3, unique=True)
TABLES = st.recursive(
    st.integers() | LISTS, lambda inner: st.dictionaries(st.sampled_from("abc"), inner, min_size=1), max_leaves=6
).map(lambda value: {"top": value})


def leaves(table):
    return [leaf for value in table.values() for leaf in (leaves(value) if isinstance(value, dict) else [value])]


@given(TABLES)
def test_a_sweep_is_the_product_of_its_lists_at_any_depth(table):
    lists = [leaf if isinstance(leaf, list) else [leaf] for leaf in leaves(table)]
    assert [tuple(leaves(one)) for one in sweep(table)] == list(itertools.product(*lists))


@given(LISTS)
def test_a_list_within_a_list_is_one_value(values):
    assert list(sweep({"a": [values]})) == [{"a": values}]


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.lists(st.integers(998, 1001), min_size=1, max_size=4))
def test_a_case_is_the_same_whatever_else_is_swept_and_in_whichever_order(dims, counts):
    def cases(problem, method):
        found = expand(problem, [method], Path())
        by_setting = {(case.model.shape.dim, case.method.options.samples): case.key for case in found}
        assert len(by_setting) == len(found) == len({*by_setting.values()})
        return by_setting

    swept = cases({"name": "linear", "dim": dims, "beta": 2}, {"name": "sus", "samples": counts})
    alone = cases({"beta": 2.0, "dim": dims[-1], "name": "linear"}, {"samples": counts[-1], "name": "sus"})
    assert swept.keys() == {*itertools.product(dims, counts)}
    assert alone.items() <= swept.items()


def test_a_change_reaches_a_table_that_sweeps_its_methods(folder):
    job = write("job.toml", 'problem = "linear"\nmethod = [{ name = ["sis", "mlsis"] }, { name = "sus" }]')
    assert [case.method.options.samples for case in load_job(job, {"method.samples": 50}).cases] == [50, 50, 50]
    with pytest.raises(rh.InputError, match="shares its table"):
        load_job(job, {"method.sis.samples": 50})
