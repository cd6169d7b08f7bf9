"""How much memory a method needs."""

from rarehpc.capacity import usable_memory
from rarehpc.errors import InputError
from rarehpc.estimators.methods import Method
from rarehpc.estimators.methods.form import FirstOrderOptions
from rarehpc.model.problem import Shape

SAMPLE_COPIES = 6  # that a method holds at once, roughly
_MATRIX_COPIES = 8
_NUMBERS_PER_SAMPLE = 20  # besides its inputs: values, weights, ancestry
_BYTES_PER_INPUT = 1200  # for its name and its figures in the result, and for FORM's probes
_MOST_INPUTS = 5_000_000
_MOST_DIFFERENCED = 200_000  # inputs; one gradient by differences takes their square in numbers
_FEWEST_SAMPLES = 200


def check_fits(method: Method, shape: Shape) -> None:
    """Refuse now what would run out of memory later, or does not fit the problem."""
    memory, choices, dim = usable_memory(), dict(method.options), shape.dim
    available = f"the {memory / 2**30:.3g} GiB that this process may use"
    if dim > (most := min(memory // _BYTES_PER_INPUT, _MOST_INPUTS)):
        raise InputError(
            f"dim = {dim:,} inputs are too many: the limit is {most:,} with {available}. Lower dim, or describe "
            "the inputs by fewer terms of a random field."
        )
    has_matrix = method.name in ("cbree", "sorm") or choices.get("covariance") == "adaptive"
    if (has_matrix or "gaussian" in choices.values()) and 8 * _MATRIX_COPIES * dim**2 > memory:
        raise InputError(
            f"method {method.name}: with dim = {dim:,} these options need matrices of {dim:,} x {dim:,} inputs, "
            f"which do not fit in {available}. Use sus, icered, or sis with its default kernel."
        )
    samples = 1 if method.name == "mc" else choices.get("samples") or 1
    per_sample = 8 * (SAMPLE_COPIES * dim + _NUMBERS_PER_SAMPLE)
    if samples * per_sample > memory:
        fitting = memory // per_sample
        fix = (
            f"Use samples = {fitting:,} at most, and more repetitions." if fitting >= _FEWEST_SAMPLES else "Lower dim."
        )
        raise InputError(
            f"method {method.name}: samples = {samples:,} with dim = {dim:,} inputs need about "
            f"{samples * per_sample / 2**30:,.1f} GiB, more than {available}. {fix}"
        )
    if "gradient_step" in choices and not shape.has_gradient[-1] and dim > _MOST_DIFFERENCED:
        raise InputError(
            f"method {method.name}: with dim = {dim:,} inputs, each gradient takes as many solves. Give the Problem "
            "a gradient, or use sus."
        )
    if isinstance(method.options, FirstOrderOptions):
        method.options.first_point(shape)


def out_of_memory(method: Method, shape: Shape) -> str:
    """For a run that needed more than was foreseen."""
    sizes = [f"{name} = {value:,}" for name, value in method.options if name in ("samples", "batch") and value]
    return f"method {method.name} ran out of memory. Lower {' or '.join([*sizes, f'dim = {shape.dim:,}'])}."
