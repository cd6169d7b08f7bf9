"""The modes of each case over its repetitions, and their table."""

import json
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from rarehpc.estimators.modes import Mode, Modes, in_words
from rarehpc.estimators.uncertainty import Z95
from rarehpc.results.failure_table import number
from rarehpc.results.pooling import pooled_interval, pooled_rows
from rarehpc.results.tables import name_cases

MODES = "mode_estimates"  # the variable of a store
_COLUMNS = ["probability", "beta", "cov", "interval_low", "interval_high", "share", "is_bound", "governs"]


def modes_by_case(data: xr.Dataset) -> dict[int, Modes]:
    """Of the cases that have any. Several repetitions give their mean, with the interval of that mean."""
    texts, statuses = data[MODES].values, data["status"].values
    has_modes = data["done"].values & np.isfinite(data["probability"].values) & (texts != "")
    found = {}
    for place in np.flatnonzero(has_modes.any(axis=1)):
        rows, is_checked = pooled_rows(has_modes[place], statuses[place])
        runs = [Modes.from_dict(json.loads(text)) for text in texts[place, rows]]
        modes = Modes((name, _mean([run[name] for run in runs], is_checked)) for name in runs[0])
        candidates = {name for run in runs for name in run.governing}
        found[int(data["case"].values[place])] = modes.governed_by(candidates & modes.likeliest())
    return found


def _mean(runs: list[Mode], is_checked: bool) -> Mode:
    if len(runs) == 1:
        return runs[0]
    estimates, lows, highs = np.transpose([(run.probability, *run.interval) for run in runs])
    shares = [run.share for run in runs if run.share >= 0]
    mean, share = float(estimates.mean()), float(np.mean(shares)) if shares else math.nan
    # Runs that mostly miss a mode may all miss the same part of it, so their spread says little.
    if 2 * sum(run.is_bound for run in runs) > len(runs) or (math.isnan(mean) and highs.min() > 0):
        return Mode(mean, math.inf, (float(lows.min()), float(highs.mean())), share)
    low, high = np.clip(pooled_interval(estimates, lows, highs, is_checked), 0, 1).tolist()
    return Mode(mean, (high - low) / (2 * Z95 * mean) if mean else math.nan, (low, high), share)


def modes_as_frame(modes: Mapping[int, Modes]) -> pd.DataFrame:
    rows = [
        {"case": case, "mode": name, "interval_low": one["interval"][0], "interval_high": one["interval"][1], **one}
        for case, own in modes.items()
        for name, one in own.to_dict().items()
    ]
    return pd.DataFrame(rows, columns=["case", "mode", *_COLUMNS]).set_index(["case", "mode"])


def mode_rows(modes: Mapping[int, Modes], names_cases: bool) -> list[list[str]]:
    """As text, under a header."""
    rows = [["case", "mode", "probability", "beta", "95 % within", "share"]]
    rows += [[str(case), name, *_cells(mode)] for case, own in modes.items() for name, mode in own.items()]
    return rows if names_cases else [row[1:] for row in rows]


def _cells(mode: Mode) -> list[str]:
    low, high = mode.interval
    share = f"{100 * mode.share:.1f} %" if mode.has_share else "-"
    interval = f"{low:.2e} to {high:.2e}" if low > 0 or (high >= low and not mode.is_bound) else "-"
    if not mode.is_bound:
        return [number(mode.probability, ".3e"), number(mode.beta, ".3f"), interval, share]
    return (
        [f"below {high:.1e}", f"above {-ndtri(high):.2f}", interval, share] if high < 1 else ["-", "-", interval, share]
    )


def which_governs(modes: Mapping[int, Modes]) -> list[str]:
    """A sentence for each answer that some of the cases have."""
    cases: dict[str, list[int]] = {}
    for case, own in modes.items():
        if own.governing:
            cases.setdefault(in_words(own.governing), []).append(case)
    return [
        f"Governed by {words}." if len(own) == len(modes) else f"Governed by {words}: {name_cases(own)}."
        for words, own in cases.items()
    ]
