"""Results with chosen numbers, for which statistics and plots can be worked out by hand."""

import json
import math

import numpy as np
import xarray as xr
import zarr

from rarehpc.arrays import as_json
from rarehpc.estimators.modes import Mode, Modes
from rarehpc.store.layout import VARIABLES, CaseRecord, Manifest
from rarehpc.store.writing import Store, ensure_store

RUN = {"job": "seed = 7", "overrides": "", "versions": {"numpy": "9.9"}, "started": "2030-01-01", "host": "node17"}


def case(estimates, reference=1e-3, method="sus", options=None, problem="beam", planned=0, **variables):
    """A variable has one value for all repetitions, or one for each. Intervals reach a factor of two each way."""
    estimates = np.asarray(estimates, dtype=float)
    values = {
        "done": True,
        "probability": estimates,
        "cov": 0.3,
        "interval_low": estimates / 2,
        "interval_high": estimates * 2,
        "calls": 100,
        "cost": 100.0,
        "seconds": 1.0,
        "status": np.where(np.isnan(estimates), "error", "converged"),
        "calls_per_level": [100],
    } | variables
    options, levels = options or {}, np.shape(values["calls_per_level"])[-1]
    repetitions = max(planned, len(estimates))
    record = CaseRecord("", problem, method, options, list(options), "code", "", "", reference, levels, repetitions)
    return record, values


def without_error_bars(estimates, **settings):
    return case(estimates, method="form", cov=math.nan, interval_low=math.nan, interval_high=math.nan, **settings)


def history(*steps):
    return json.dumps(steps)


def modes(**estimates):
    """Intervals reach 10 % each way. A negative number stands for an upper bound."""
    found = Modes(
        (name, Mode(p, 0.05, (0.9 * p, 1.1 * p), 0.5) if p > 0 else Mode(0.0, math.inf, (0.0, -p), 0.0))
        for name, p in estimates.items()
    )
    return json.dumps(as_json(found.governed_by(found.likeliest()).to_dict()))


def dataset(*cases):
    """As from `open_results`, without the time that writing a store takes."""
    manifest = Manifest(7, [record for record, _ in cases])
    arrays = _arrays(manifest, cases)
    for name in VARIABLES.keys() - {"done"}:
        arrays[name] = arrays[name].astype(object if VARIABLES[name].dtype is str else float)
        arrays[name][~arrays["done"]] = math.nan
    coordinates = {dim: np.arange(size) for dim, size in manifest.sizes.items()}
    coordinates |= {name: ("case", values) for name, values in manifest.labels().items()}
    return xr.Dataset({name: (VARIABLES[name].dims, values) for name, values in arrays.items()}, coordinates)


def store(path, *cases, source="", **run):
    manifest = Manifest(7, [record for record, _ in cases], {"code": source}, [RUN | {"accepted_edits": False} | run])
    ensure_store(path, manifest.seed)
    Store(path).commit(manifest, {})
    root = zarr.open_group(path, mode="r+")
    for name, values in _arrays(manifest, cases).items():
        root[name][...] = values
    return path


def _arrays(manifest, cases):
    arrays = {}
    for name, variable in VARIABLES.items():
        dtype = object if variable.dtype is str else variable.dtype
        arrays[name] = np.full(manifest.shape(variable), variable.fill, dtype=dtype)
        for place, (record, values) in enumerate(cases):
            where = (place, slice(len(values["probability"])), slice(record.levels))[: len(variable.dims)]
            arrays[name][where] = values.get(name, variable.fill)
    return arrays
