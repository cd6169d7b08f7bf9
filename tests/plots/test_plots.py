import io
import math
import re
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import rarehpc as rh
from made_up import case, dataset, history, without_error_bars
from rarehpc import plots
from support import ROOT, write

OF_STUDIES = [plots.estimate_vs_samples, plots.cost_vs_error, plots.distributions, plots.calls_per_level]
OF_STUDIES += [plots.coverage, plots.path]
SUBSETS = history({"step": "subset", "threshold": 2.0}, {"step": "subset", "threshold": 0.0})


@pytest.fixture(autouse=True)
def _no_display():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def notes(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bars(ax, number=0):
    """The points of a set of error bars, and the ends of each bar."""
    line, _, (segments,) = ax.containers[number]
    return line.get_xydata(), np.array(segments.get_segments())


def is_in_view(limits, values):
    return min(limits) <= min(values) and max(values) <= max(limits)


def test_estimate_vs_samples(ax):
    data = dataset(
        case([1e-3, 2e-3, 3e-3], options={"samples": 400}),
        case([0, 0, 3e-3], options={"samples": 100}),
        without_error_bars([1e-3]),
    )
    assert plots.estimate_vs_samples(data, ax) is ax
    points, ends = bars(ax)
    assert_allclose(points, [[100, 1e-3], [400, 2e-3]])
    assert_allclose(ends[..., 1], [[0, 1e-3 * (1 + math.sqrt(3))], [1e-3, 3e-3]], atol=1e-15)
    assert list(ax.lines[-1].get_ydata()) == [1e-3, 1e-3]
    assert legend(ax) == ["sus", "reference, 1.000e-03"]
    assert "no samples there: case 2" in notes(ax)
    assert not pyplot.get_fignums()


def test_cases_with_different_references_are_scaled_by_them(ax):
    data = dataset(case([2e-3], 1e-3, calls=10), case([3e-9], 1e-9, calls=70))
    plots.estimate_vs_samples(data, ax)
    assert_allclose(bars(ax)[0], [[10, 2], [70, 3]])
    assert (ax.get_xlabel()[:10], ax.get_ylabel()) == ("mean calls", "mean estimate / reference")


def test_cost_vs_error(ax):
    data = dataset(case([1e-3, 3e-3], cost=[10, 30]), without_error_bars([1e-3]), case([1e-3], None, "mc"))
    points, ends = bars(plots.cost_vs_error(data, ax))
    assert_allclose(points, [[math.sqrt(2), 20]])
    assert_allclose(ends[..., 0], [[0, 2]], atol=1e-12)
    assert "below 1e-6: case 1" in notes(ax)
    assert "no relRMSE: case 2" in notes(ax)


def test_without_a_reference_the_plots_say_what_stands_in():
    data = dataset(case([0.1, 0.2, 0.3], None, interval_low=[0, 0, 0.25]))
    ax = plots.cost_vs_error(data)
    assert_allclose(bars(ax)[0], [[0.5, 100]])
    assert "spread" in ax.get_xlabel()
    assert "the spread stands in" in notes(ax)
    ax = plots.coverage(dataset(case([0.1, 0.2, 0.3], None, interval_low=[0, 0, 0.25], interval_high=1)))
    assert_allclose(bars(ax)[0], [[2 / 3, 0]])
    assert "the mean stands in" in notes(ax)


@pytest.mark.parametrize("bulk", [3, 5000])
def test_distributions_show_zeros_and_outliers(ax, bulk):
    plots.distributions(dataset(case([0, 0, 1e-12, *[1e-3] * bulk, 0.9, math.nan])), ax)
    ax.figure.draw_without_rendering()
    assert {0, 1e-3, 0.9} <= {x for line in ax.lines for x in line.get_xdata()}
    assert is_in_view(ax.get_xlim(), [0, 0.9])
    assert ax.get_xscale() == "symlog"
    assert "Estimates of zero: 2, in case 0" in notes(ax)
    assert "are left out: 1." in notes(ax)
    assert sum(len(line.get_xdata()) for line in ax.lines) < 100


def test_calls_per_level(ax):
    data = dataset(
        case([1e-3, 1e-3], calls_per_level=[[1000, 10], [3000, 30]]),
        case([1e-3], calls_per_level=[0, 7], gradient_calls=3),
    )
    plots.calls_per_level(data, ax)
    cells = {tuple(text.get_position()): text.get_text() for text in ax.texts[:-1]}
    assert cells == {(0, 0): "2,000", (1, 0): "20", (1, 1): "7"}
    assert "gradient, in case 1" in notes(ax)
    one_level = plots.calls_per_level(dataset(case([1e-3] * 2, calls_per_level=[[10], [20]])))
    assert [bar.get_width() for bar in one_level.patches] == [15]
    finest_only = plots.calls_per_level(dataset(case([1e-3], calls_per_level=[0, 0, 7])))
    assert [bar.get_width() for bar in finest_only.patches] == [7]


def test_an_option_that_follows_from_the_method_names_no_case(ax):
    options = [{"samples": samples, "burn_in": 0} for samples in (10, 20)]
    data = dataset(*(case([1e-3], method="mlsus", options=one) for one in options), case([1e-3], method="form"))
    labels = [label.get_text() for label in plots.distributions(data, ax).get_yticklabels()]
    assert labels == ["0: mlsus, samples = 10", "1: mlsus, samples = 20", "2: form"]


def test_coverage(ax):
    data = dataset(case([1e-3] * 10), case([1e-3, 0.1, 0.1, 0.1]), without_error_bars([1e-3]), case([0, 0], None))
    plots.coverage(data, ax)
    assert_allclose(bars(ax)[1], [[[0.025**0.1, 0], [1, 0]]])  # Clopper and Pearson, for 10 of 10
    assert_allclose(bars(ax, 1)[0], [[0.25, 1]])
    assert legend(ax) == ["may be 95 % or more", "below 95 %", "95 %"]
    assert "no intervals to check: cases 2-3" in notes(ax)


def test_path_marks_bridges_and_levels(ax):
    steps = [("bridge", 1, None), ("temper", 1, 4), ("temper", 1, 2), ("bridge", 2, 2), ("temper", 2, 0.5)]
    text = history(*({"step": kind, "level": level, "sigma": sigma} for kind, level, sigma in steps))
    plots.path(dataset(case([1e-3], method="mc"), case([math.nan, *[1e-3] * 12], method="mlsis", history=text)), ax)
    assert_allclose(ax.lines[0].get_xydata(), [[1, math.nan], [2, 4], [3, 2], [4, 2], [5, 0.5]])
    assert_allclose(ax.lines[1].get_xydata(), [[1, math.nan], [4, 2]])
    assert [(tick.get_position()[0], tick.get_text()) for tick in ax.child_axes[0].get_xticklabels()] == [
        (2, "1"),
        (4.5, "2"),
    ]
    assert legend(ax) == ["repetition 1", "its bridging steps", "9 more"]
    assert "first 10 of 12" in notes(ax)
    assert "is infinite" in notes(ax)


def test_many_cases_stay_legible_and_say_what_is_left_out():
    data = dataset(*(case([1e-3, 2e-3], method=m, options={"p0": k}) for m in ("sus", "sis") for k in range(20)))
    ax = plots.cost_vs_error(data)
    assert legend(ax) == ["sus", "sis"]
    assert len(bars(ax, 0)[0]) + len(bars(ax, 1)[0]) == 40
    ax = plots.calls_per_level(data)
    assert len(ax.patches) == 30
    assert "Shows 30 of 40 cases" in notes(ax)
    ax = plots.distributions(data, cases=[39, 2])
    assert [text.get_text() for text in ax.get_yticklabels()] == ["39: sis, p0 = 19", "2: sus, p0 = 2"]


@pytest.mark.parametrize("plot", OF_STUDIES)
def test_a_users_text_is_no_formula(plot, ax):
    texts = [r"$\frac{$", r"\$_x$"]
    plot(dataset(*(case([1e-3, 2e-3], options={"a": text}, history=SUBSETS) for text in texts)), ax)
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    for text in texts[: 1 if plot is plots.path else 2]:
        assert f"sus, a = {text}</text>" in picture.getvalue()


@pytest.mark.parametrize("plot", OF_STUDIES)
def test_nothing_to_plot_is_an_error_and_opens_no_figure(plot):
    with pytest.raises(rh.InputError, match="No repetition has an estimate"):
        plot(dataset(case([math.nan], planned=3)))
    assert not pyplot.get_fignums()


def test_bad_cases_are_named():
    data = dataset(case([1e-3], method="mc"))
    with pytest.raises(rh.InputError, match=r"no case 5\. Use 0"):
        plots.coverage(data, cases=[5])
    with pytest.raises(rh.InputError, match="list of case numbers"):
        plots.coverage(data, cases=0)
    with pytest.raises(rh.InputError, match="Case 0 has no path"):
        plots.path(data, case=0)


def run(**fields):
    empty = dict.fromkeys(["failure_samples", "failure_weights", "design_point", "importance"])
    return SimpleNamespace(**empty | {"beta": 3.0} | fields)


def test_failure_domain_is_in_physical_units(ax):
    inputs = {"$r_$": stats.norm(10, 1), "load": stats.norm(4, 2)}
    problem = rh.Problem(lambda x: x[:, 0] - x[:, 1], inputs=inputs, correlation=[[1, 0.5], [0.5, 1]])
    samples = np.array([[9, 9.5], [-20, 60]])
    result = run(failure_samples=samples, failure_weights=np.array([1, 1e-30]), design_point={"$r_$": 9, "load": 9})
    plots.failure_domain(problem, result, ax, grid=21).figure.draw_without_rendering()
    areas, boundary = (item for item in ax.collections if isinstance(item, ContourSet))
    assert_allclose(*boundary.get_paths()[0].vertices.T)
    assert list(areas.get_paths()[0].contains_points([(9, 10), (10, 4)])) == [True, False]
    (dots,) = (item for item in ax.collections if isinstance(item, PathCollection))
    assert_allclose(dots.get_offsets(), samples)
    assert dots.get_sizes()[0] > dots.get_sizes()[1] > 1
    assert is_in_view(ax.get_xlim(), samples[:, 0])
    assert is_in_view(ax.get_ylim(), samples[:, 1])
    assert_allclose(ax.lines[-1].get_xydata(), [[9, 9]])
    assert "not evaluated" in legend(ax)


def test_failure_domain_with_no_failure_or_infinite_values(ax):
    plots.failure_domain(rh.Problem(lambda u: 1 + u[:, 0] ** 2, dim=2), run(beta=math.inf), ax, grid=5)
    assert "does not change sign" in notes(ax)
    assert "no failure samples" in notes(ax)
    broken = rh.Problem(lambda u: np.where(u[:, 0] > 2, np.nan, 1.0), dim=2, on_nan="fail")
    boundary = plots.failure_domain(broken, run()).collections[1]
    assert_allclose(boundary.get_paths()[0].vertices[:, 0], 2, atol=0.12)


def test_failure_domain_refuses_what_it_cannot_draw():
    plane = rh.Problem(lambda u: 3 - u[:, 0], dim=2)
    for arguments, options, message in [
        ((rh.Problem(lambda u: 3 - u[:, 0], dim=3), run()), {}, "needs a problem with 2 inputs"),
        (("convex", run()), {}, "load_problem"),
        ((plane, run(design_point={"a": 1, "b": 2})), {}, "other inputs"),
        ((plane, run()), {"grid": 1}, "grid = 1"),
    ]:
        with pytest.raises(rh.InputError, match=message):
            plots.failure_domain(*arguments, **options)


def test_importance_sums_the_smallest_shares(ax):
    plots.importance(run(importance={"$load_$": 0.62} | {f"u{k}": 0.02 for k in range(19)}), ax)
    ax.figure.draw_without_rendering()
    assert_allclose([bar.get_width() for bar in ax.patches], [0.62, *[0.02] * 13, 0.12])
    assert ax.get_yticklabels()[-1].get_text() == "6 others"
    with pytest.raises(rh.InputError, match="no importance"):
        plots.importance(run())


def test_the_code_of_the_docs(folder):
    page = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    write("sweep.toml", re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert (folder / "cost.pdf").read_bytes().startswith(b"%PDF")
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert "design point, approximate" in legend(names["left"])
    assert all(f"`{name}" in page for name in [*rh.plots.__all__, *rh.summarize(names["results"]).columns[-16:]])
