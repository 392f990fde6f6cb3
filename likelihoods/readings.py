"""What a target reads from a run: its output and its other arguments, for each observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from calib.errors import DataError, ModelError
from calib.likelihoods.aggregation import argument_adds_up, output_adds_up
from calib.likelihoods.timing import Timing, are_single, method_for, timing_of
from calib.model.language.quantity import Quantity, axes_of, scope_of, tensor_of
from calib.model.symbols.reporting import is_of_reports, read_later
from calib.model.symbols.spans import coverage
from calib.posterior.terms import Reading
from calib.support.periods import lengths
from calib.support.stamps import is_plain, written


class TargetReader:
    """If its observations are ``single``, there is nothing to add up or to average."""

    def __init__(self, target: Any, output: Quantity) -> None:
        self.target, self.output, self.scope = target, output, scope_of(output)
        self.calendar = calendar = self.scope.calendar
        self.lag = lag = target._lag
        if calendar.is_daily and not is_plain(target._dates):
            if lag % 1:
                raise ModelError(
                    f"{target._what} has lag {lag!r}. Give whole days, or use Quantity.delayed."
                )
            first, last, self.lag = target._first, target._last, int(lag)
            times = (calendar.times(first), calendar.after(last))
            self.timing = Timing(target._dates, first, lengths(first, last), *times)
            self.single = bool(self.timing.lengths.max() == 1)
        else:
            self.timing = timing_of(target, calendar, output)
            has_periods = self._has_periods(tensor_of(output))
            self.single = self.timing.are_moments or (
                has_periods and are_single(self.timing, calendar, lag)
            )
        self._require_within()

    def _require_within(self) -> None:
        calendar, timing = self.calendar, self.timing
        first, last = calendar.snapped(
            np.array([timing.begins.min(), timing.ends.max()]) - self.lag
        )
        is_after = calendar.has_dates and timing.begins.max() - self.lag >= calendar.edges[-1]
        if first < calendar.edges[0] or last > calendar.edges[-1] or is_after:
            until = calendar.at(last) if timing.are_moments else calendar.last_before(last)
            raise DataError(
                f"{self.target._what} needs the model from {written(calendar.at(first))} to "
                f"{written(until)}, but it runs from {calendar}. Lengthen the run, or drop the "
                "observations outside it."
            )

    def readings(
        self, quantities: Mapping[str, Quantity], strata: Mapping[str, np.ndarray]
    ) -> dict[str, Reading]:
        """The output comes first, as "model". ``strata`` are the observations' positions."""
        target, scope, found = self.target, self.scope, dict[str, Reading]()
        for key, quantity in quantities.items():
            is_model, weighted = key == "model", None
            of_reports = not is_model and is_of_reports(
                scope, tensor_of(quantity), tensor_of(self.output)
            )
            # What goes by the dates of reports is read on those: by a shift, if there are only
            # days.
            lag = 0 if of_reports and not self.calendar.is_daily else self.lag
            tensor = read_later(scope, tensor_of(quantity), lag, whole=of_reports)
            read = Quantity(scope, tensor, axes_of(quantity))
            is_per_event = key in target.per_event_arguments and key not in target._aggregate
            if is_model:
                adds, events = self.single or output_adds_up(target, quantity), read
            elif self.timing.are_moments or (self.single and self._has_periods(tensor)):
                adds = False
            elif is_per_event and scope.varies(tensor):
                self._require_exact_weights(key, read, events, of_reports)
                adds, weighted, read = found["model"].adds, read, read * events
            else:
                adds = argument_adds_up(target, key, quantity, found["model"].adds, of_reports)
            reading = self._reading(key, read, adds, lag)
            where = (*reading.where, *(strata[dim][:, None] for dim in read.dims))
            found[key] = reading._replace(where=where, weighted=weighted)
        return found

    def _has_periods(self, tensor: Variable) -> bool:
        """Whether it is read once in each of the model's periods, as all is in a daily one."""
        return self.calendar.is_daily or not self.scope.is_instant(tensor)

    def _require_exact_weights(
        self, key: str, chance: Quantity, events: Quantity, of_reports: bool
    ) -> None:
        is_instant = [self.scope.is_instant(tensor_of(q)) for q in (chance, events)]
        is_moved = of_reports and self.lag
        if not self.calendar.is_daily and (is_instant[0] != is_instant[1] or is_moved):
            raise DataError(
                f"{self.target._what}: its {key} changes within the time that an observation "
                "covers. Give the flow itself as the output, without .per_period or a lag, so that "
                f"each event has the {key} of its own moment."
            )

    def _reading(self, key: str, quantity: Quantity, adds: bool, lag: float) -> Reading:
        timing = self.timing
        if self.calendar.is_daily:
            offsets, days = np.arange(timing.lengths.max()), timing.lengths[:, None]
            rows = (timing.begins - lag).astype(int)[:, None] + np.minimum(offsets, days - 1)
            return Reading(
                quantity, (rows,), (offsets < days) / (1 if adds else days), adds, lag=lag
            )
        what = f"{self.target._what}: {'the output' if key == 'model' else key}"
        method = method_for(what, quantity, timing, lag, adds)
        if method == "instant" and adds and not timing.are_moments:
            method = "integral"  # Of a constant.
        spans, rows, shares = coverage(
            self.calendar, timing.begins - lag, timing.ends - lag, method, adds
        )
        quantity = quantity.per_period if method == "integral" else quantity
        return Reading(quantity, (rows,), shares, adds, None, spans, method, lag)
