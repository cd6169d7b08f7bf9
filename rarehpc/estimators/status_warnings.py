"""The warning that a run gets from how it ended, with advice that suits its method and options."""

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.importance.final_sample import AdaptiveOptions
from rarehpc.estimators.methods import Method
from rarehpc.estimators.methods.auto import RECIPE
from rarehpc.estimators.methods.mc import MonteCarloOptions
from rarehpc.estimators.protocol import Options
from rarehpc.estimators.questions.options import Question
from rarehpc.model.problem import Shape

DOUBTFUL_COV = 0.5
_ENOUGH_TO_LEARN = 300  # calls


def status_warning(status: str, method: Method, shape: Shape, is_explained: bool) -> str | None:
    """A run `is_explained` if its method gave a warning. That one knows the cause, so general advice is left out."""
    options = method.options
    match status:
        case "budget":
            return _out_of_calls(method, shape)
        case "unchecked":
            return (
                "No solve has checked this answer: it is what earlier solves predict, and its interval is only a "
                "guide. Raise max_calls to check it."
            )
        case "unconverged":
            return "max_iterations ran out before the method converged, so do not rely on the estimate. Raise it."
        case "no-failure" if isinstance(options, Question):
            return "No failure was found at some values, so only the upper ends of their intervals say anything."
        case "no-failure":
            finding = (
                "No sample failed, so only the upper end of the interval says anything. Check that g can be <= 0 "
                "and is not flat on the way there."
            )
            advice = _to_find_failure(options)
        case "stalled":
            finding = "The method stopped making progress, so do not rely on the estimate."
            advice = options.advice_on_stopping if isinstance(options, AdaptiveOptions) else ""
        case _:
            return None
    return finding if is_explained else f"{finding} {advice}".strip()


def large_cov_warning(options: Options, is_explained: bool) -> str:
    finding = f"The CoV is above {DOUBTFUL_COV}, so the estimate gives only the order of magnitude."
    return finding if is_explained else f"{finding} {to_lower_cov(options)}".strip()


def to_lower_cov(options: Options) -> str:
    """The setting that decides the CoV. More samples do not help a method that stops at a target."""
    if hasattr(options, "rel_error"):
        return "Lower rel_error."
    if isinstance(options, MonteCarloOptions) and options.target_cov:
        return "Lower target_cov."
    return "Use more samples." if hasattr(options, "samples") else ""


def could_learn(method: Method, shape: Shape) -> bool:
    """Whether the run does not learn, and would with `learn=True`."""
    is_too_wide = shape.dim > RECIPE.most_inputs and not shape.has_gradient[-1]
    has_states = isinstance(method.options, Question) and bool(shape.steps)
    return not (method.learns(shape) or is_too_wide or has_states)


def how_to_learn(method: Method) -> str:
    return "set learn=True" if isinstance(method.options, AutoOptions) else 'use the method "auto" with learn=True'


def _out_of_calls(method: Method, shape: Shape) -> str:
    if method.learns(shape):
        return "max_calls ran out before the CoV came down to rel_error."
    finding = "max_calls ran out before the method finished, so this is only what it had found by then."
    if could_learn(method, shape) and (method.options.max_calls or 0) >= _ENOUGH_TO_LEARN:
        return f"{finding} Raise max_calls, or {how_to_learn(method)}, which often needs only a few hundred solves."
    return f"{finding} Raise max_calls."


def _to_find_failure(options: Options) -> str:
    if isinstance(options, AutoOptions):
        return ""  # it widens its search by itself, and says so where its budget stopped that
    if isinstance(options, AdaptiveOptions) and options.has_few_steps:
        return options.advice_on_stopping
    return "Use auto, or many more samples." if hasattr(options, "samples") else ""
