"""Subset simulation as a method: on the finest level, or over the whole hierarchy."""

from typing import Annotated

from numpy.random import Generator
from pydantic import Field

from rarehpc.estimators.protocol import Estimation, Trace
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape


class MultilevelSubsetOptions(SubsetOptions):
    burn_in: Annotated[int, Field(ge=0)] = 10


def subset_simulation(shape: Shape, options: SubsetOptions, rng: Generator, trace: Trace) -> Estimation:
    return Subsets(shape, options, rng, trace).estimate(shape.finest, burn_in=0)


def multilevel_subset_simulation(
    shape: Shape, options: MultilevelSubsetOptions, rng: Generator, trace: Trace
) -> Estimation:
    return Subsets(shape, options, rng, trace).estimate(0, options.burn_in)
