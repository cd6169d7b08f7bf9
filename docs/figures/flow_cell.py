"""Draws flow-cell.png: a typical flow cell beside one that fails. Run it with `python docs/figures/flow_cell.py`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import rarehpc as rh
from rarehpc import fem

CELLS, TERMS, CORRELATION_LENGTH = 128, 150, 0.5  # as in problems/flow_cell.py


def draw(ax: Axes, u: np.ndarray, title: str) -> AxesImage:
    field = rh.ExponentialField(CORRELATION_LENGTH, TERMS)
    near, far = (np.arange(CELLS) + 1 / 3) / CELLS, (np.arange(CELLS) + 2 / 3) / CELLS
    permeability = np.exp([field.on_grid(x, y)(u[None])[0] for x, y in [(far, near), (near, far)]])
    psi = fem.solve_darcy(permeability[None])[0]

    # The flow follows the contours of the stream function, and equal amounts pass between them.
    nodes = np.linspace(0, 1, CELLS + 1)
    ax.contour(nodes, nodes, psi, np.linspace(0, psi[-1, 0], 15)[1:-1], colors="white", linewidths=0.5, alpha=0.7)
    ax.contour(nodes, nodes, psi, [psi[CELLS // 2, 0]], colors="red", linewidths=2)
    ax.plot(0, 0.5, "o", color="red", clip_on=False, zorder=3)
    ax.set(title=f"{title}: crosses in {fem.travel_time(psi[None], 'exact')[0]:.2g}", xticks=[], yticks=[])
    return ax.imshow(permeability.mean(axis=0), origin="lower", extent=(0, 1, 0, 1), norm=LogNorm(0.1, 300))


def main() -> None:
    problem = rh.load_problem("flow-cell", tracking="exact")
    draws = np.random.default_rng(1).standard_normal((101, TERMS))
    median = draws[np.argsort(problem.evaluate(draws))[len(draws) // 2]]
    result = rh.estimate(problem, "sus", samples=500, seed=1)
    assert result.failure_samples is not None
    slowest_failure = result.failure_samples[problem.evaluate(result.failure_samples).argmax()]

    figure = Figure(figsize=(7.6, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw(left, median, "Typical rock")
    figure.colorbar(draw(right, slowest_failure, "Failing rock"), ax=right, label="permeability", extend="both")
    figure.savefig(Path(__file__).with_name("flow-cell.png"), dpi=100)


if __name__ == "__main__":
    main()
