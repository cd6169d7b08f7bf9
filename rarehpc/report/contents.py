"""Which cases of a store a report shows in detail."""

from pathlib import Path

from rarehpc.plots.drawing import spread_evenly
from rarehpc.results.stored_study import StoredStudy
from rarehpc.results.tables import name_cases
from rarehpc.results.view import Cases

_MOST_FEATURED = 3


class Contents(StoredStudy):
    def __init__(self, store: Path, cases: Cases) -> None:
        super().__init__(store, cases)
        self.featured = spread_evenly(self._best_of_each_setting(), _MOST_FEATURED)
        self.remark = ""
        if len(self.featured) < len(self.details):
            self.remark = f"Shown for {name_cases(self.featured)}. Choose others with --cases."

    def _best_of_each_setting(self) -> list[int]:
        """Methods only compete to describe one problem, so the most precise speaks for all."""
        rows = self.view.summary.loc[list(self.details)]
        plain = rows[rows.index.isin(self.view.plain.index)].sort_values("reported_cov", kind="stable")
        best = plain.drop_duplicates(self.view.swept_in_problem) if self.view.swept_in_problem else plain[:1]
        return sorted([*best.index, *(case for case in rows.index if case in self.answers)])
