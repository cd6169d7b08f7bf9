"""What the models share."""

import numpy as np

import rarehpc as rh


def lognormal(mean, cov):
    return rh.distribution("lognormal", mean=mean, cov=cov)


def normal(mean, std):
    return rh.distribution("normal", mean=mean, std=std)


def numbered(inputs, prefix, count):
    """The values of prefix0, prefix1, ..."""
    return [inputs[f"{prefix}{i}"] for i in range(count)]


def both_forms(solver, margins, *, inputs, limits, **shared):
    """The problem with named outputs, and as a black box: the least of `margins`, which takes all inputs and solves."""

    def g(x):
        return np.min(margins(**dict(zip(inputs, x, strict=True))))

    return (
        rh.Problem(rh.Solver(solver), inputs=inputs, limits=limits, **shared),
        rh.Problem(g, inputs=inputs, vectorized=False, **shared),
    )


def both_forms_of_program(command, deck, parse, margins, *, limits, **shared):
    """The same for an external program. `margins` takes the outputs of `parse` by name."""

    def program(parse):
        return rh.ExternalProgram(command, template=deck, parse=parse, timeout=20)

    return (
        rh.Problem(program(parse), limits=limits, **shared),
        rh.Problem(program(lambda folder, inputs: np.min(margins(**parse(folder, inputs)))), **shared),
    )
