"""A limit state computed by a UM-Bridge server."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import Columns, Connector, LimitState, NamedSolve, as_g, check_breakdown_settings
from rarehpc.errors import InputError, ModelError
from rarehpc.validation import unknown

SERVED_INPUTS = "its inputs"  # in the record of a solver


class UMBridge(Connector):
    """g from the model `name` of the UM-Bridge server at `url`, which is first contacted when g is needed.

    The Problem's inputs fill the model's input vectors in order. `parse(outputs, inputs)` gets the output
    vectors joined into one array and the inputs by name, and returns g. By default g is the outputs.
    A request that gives no value is made `retries` times more.

    In a Problem with limits, `parse` returns a dict of named outputs, and the inputs that the limits name stay away
    from the model and from `parse`. If the model takes some of those too, list all that it takes as `inputs`.
    """

    is_external = is_served = True

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        parse: Callable[[Floats, dict[str, Any]], Any] | None = None,
        config: Mapping[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        retries: int = 0,
    ) -> None:
        check_breakdown_settings(None, retries, "raise")
        if find_spec("umbridge") is None:
            raise InputError('UM-Bridge is not installed. Run pip install ".[umbridge]" in the rarehpc checkout.')
        if not (isinstance(url, str) and url.startswith(("http://", "https://"))):
            raise InputError(f'url = {url!r} is not allowed. Use one such as "http://127.0.0.1:4242".')
        if not (parse is None or callable(parse)):
            raise InputError(f"parse must be a function of the outputs and the inputs, not {parse!r}.")
        if not (inputs is None or (isinstance(inputs, list | tuple) and inputs)):
            raise InputError(f"inputs = {inputs!r} is not allowed. List the names that fill the model's vectors.")
        self._inputs, self._retries = inputs, retries
        self._url, self._name, self._parse, self._config = url.rstrip("/"), name, parse, dict(config or {})

    def outline(self) -> list[Any]:
        text = f"g comes from the UM-Bridge model {self._name} at {self._url}, with config {self._config}"
        if self._inputs:
            text += f" and the inputs {', '.join(self._inputs)}"
        return [text, "and is read by:", self._parse] if self._parse else [text]

    def definition(self, inputs: Sequence[str]) -> dict[str, Any]:
        """Not its address, since a server may move."""
        order = list(self._inputs or inputs)
        return {"its name": self._name, "its config": self._config, SERVED_INPUTS: order, "its parser": self._parse}

    def connect(self, columns: Columns) -> LimitState:
        names = self._inputs_among(columns, ())
        return lambda x: [as_g(self._call(names, {name: row[place] for name, place in columns.items()})) for row in x]

    def connect_named(self, columns: Columns, in_limits: Collection[str]) -> NamedSolve:
        if self._parse is None:
            raise InputError('Limits need named outputs. Give UMBridge a parse, such as lambda y, _: {"stress": y[0]}.')
        names = self._inputs_among(columns, in_limits)
        return NamedSolve(names, lambda inputs: self._call(names, inputs))

    def _inputs_among(self, columns: Columns, in_limits: Collection[str]) -> tuple[str, ...]:
        """Those that fill the model's vectors, in that order."""
        names = tuple(self._inputs or (name for name in columns if name not in in_limits))
        if not names:
            raise InputError("The limits name every input. List those that the model takes, as UMBridge(inputs=[...]).")
        for name in names:
            if name not in columns:
                raise InputError(f"UMBridge has the {unknown('input', name, columns)}")
        return names

    def _call(self, names: tuple[str, ...], inputs: dict[str, Any]) -> Any:
        outputs = self._outputs(names, np.hstack([inputs[name] for name in names]))
        return outputs if self._parse is None else self._parse(outputs, inputs)

    def _outputs(self, names: tuple[str, ...], point: Floats) -> Floats:
        model, sizes = self._client
        if sum(sizes) != len(point):
            raise ModelError(
                f"The model {self._name!r} takes vectors of sizes {sizes}, but the Problem has "
                f"{len(point)} input values for it ({', '.join(names):.200}). List each of the model's inputs, "
                "constants too. To choose among the Problem's inputs, give UMBridge(inputs=[...])."
            )
        vectors = [vector.tolist() for vector in np.split(point, np.cumsum(sizes)[:-1])]
        return np.concatenate(self._ask(lambda: _evaluate(model, vectors, self._config)), dtype=float)

    @cached_property
    def _client(self) -> tuple[Any, list[int]]:
        import umbridge

        served = self._ask(lambda: umbridge.supported_models(self._url))
        if self._name not in served:
            raise ModelError(f"{self._url} has an {unknown('model', self._name, served)}")
        model = self._ask(lambda: umbridge.HTTPModel(self._url, self._name))
        return model, self._ask(lambda: model.get_input_sizes(self._config))

    def _ask(self, request: Callable[[], Any]) -> Any:
        try:
            return request()
        except json.JSONDecodeError as error:
            fault = f"answered {error.doc[:100]!r}. Check the address, and read the server's log."
        except OSError as error:
            fault = (
                f"cannot be reached ({type(error).__name__}). Start it, and check that this address leads to it "
                "from every worker."
            )
        except Exception as error:  # the library raises nothing narrower
            fault = f"refused the request: {error}"
        raise ModelError(f"The UM-Bridge server at {self._url} {fault}")


def _evaluate(model: Any, vectors: list[list[float]], config: dict[str, Any]) -> Any:
    try:
        return model(vectors, config)
    except json.JSONDecodeError as error:
        # The Python server writes nan and inf as Python prints them, which is not JSON.
        return json.loads(re.sub(r"\binf\b", "Infinity", re.sub(r"\bnan\b", "NaN", error.doc)))["output"]
