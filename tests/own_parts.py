"""A user's own method and surrogates, as files."""

from support import write

METHOD = '''
    import numpy as np
    from rarehpc import extend
    from shifts import SHIFT

    class WideOptions(extend.Options):
        samples: extend.Samples = 400
        spread: extend.Positive = {spread}
        tags: list[str] = []

    @extend.register_method("wide", options=WideOptions)
    def wide(shape, options, rng, trace):
        """Sampling from a wider normal."""
        u = options.spread * rng.standard_normal((options.samples, shape.dim))
        g = yield extend.Request(u, shape.finest)
        log_weights = shape.dim * np.log(options.spread) - (1 - options.spread**-2) * (u**2).sum(axis=1) / 2
        return extend.from_weights(u, np.where(g <= SHIFT, log_weights, -np.inf))
'''
SURROGATES = """
    from dataclasses import dataclass
    import numpy as np

    @dataclass
    class Plane:
        ridge: float = 1e-9

        def fit(self, u, y):
            design = np.column_stack([np.ones(len(u)), u])
            self.slopes = np.linalg.solve(design.T @ design + self.ridge * np.eye(design.shape[1]), design.T @ y)

        def predict(self, u, return_std=False):
            return self.slopes[0] + u @ self.slopes[1:], np.full(len(u), {deviation})

    surrogate = Plane()
    damped = Plane(1e-3)
    number = 3

    def made():
        return Plane()

    def needy(degree):
        return Plane()
"""


def write_method(folder=".", spread=2.0, shift=0):
    write(f"{folder}/shifts.py", f"SHIFT = {shift}")
    return write(f"{folder}/wide.py", METHOD.format(spread=spread))


def write_surrogates(folder=".", deviation=0.05):
    return write(f"{folder}/fits.py", SURROGATES.format(deviation=deviation))
