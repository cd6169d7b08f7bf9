"""What the models share."""

import rarehpc as rh


def lognormal(mean, cov):
    return rh.distribution("lognormal", mean=mean, cov=cov)


def normal(mean, std):
    return rh.distribution("normal", mean=mean, std=std)


def numbered(inputs, prefix, count):
    """The values of prefix0, prefix1, ..."""
    return [inputs[f"{prefix}{i}"] for i in range(count)]


def both_forms(solver, margin, *, inputs, limits, **shared):
    """The problem with named outputs, and the same as a black box. `margin` takes all inputs by name, and solves."""

    def g(x):
        return margin(**dict(zip(inputs, x, strict=True)))

    return (
        rh.Problem(rh.Solver(solver), inputs=inputs, limits=limits, **shared),
        rh.Problem(g, inputs=inputs, vectorized=False, **shared),
    )


def both_forms_of_program(command, deck, parse, margin, *, limits, **shared):
    """The same for an external program. `margin` takes the outputs of `parse` by name."""

    def program(parse):
        return rh.ExternalProgram(command, template=deck, parse=parse, timeout=20)

    return (
        rh.Problem(program(parse), limits=limits, **shared),
        rh.Problem(program(lambda folder, inputs: margin(**parse(folder, inputs))), **shared),
    )
