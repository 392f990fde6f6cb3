"""Named dimensions, and how arrays are laid out along them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib.errors import ModelError, listing, unknown

Dims = tuple[str, ...]
_RESERVED = ("date", "chain", "draw", "quantile")
_MOST_DIMENSIONS = 12


def twin(dim: str) -> str:
    """The name of a matrix's second axis: ``age'`` for ``age``."""
    return dim + "'"


class Dimensions:
    """Each dimension has a twin with the same labels, for the columns of matrices."""

    def __init__(self, declared: Mapping[str, Iterable[Any]]) -> None:
        if len(declared) > _MOST_DIMENSIONS:
            raise ModelError(f"A model may have {_MOST_DIMENSIONS} dimensions. Merge some of them.")
        self.names = tuple(declared)
        self.labels: dict[str, pd.Index] = {}
        for name, given in declared.items():
            if name in _RESERVED or not name.isidentifier():
                raise ModelError(f"A dimension cannot be called {name!r}. Choose another name.")
            is_list = isinstance(given, Iterable) and not isinstance(given, str | set)
            labels = pd.Index(list(given) if is_list else [])
            if labels.empty or labels.has_duplicates:
                raise ModelError(
                    f"The dimension {name!r} needs a list of distinct labels, such as "
                    f"{name}=['a', 'b'], but was given {given!r}."
                )
            self.labels[name] = self.labels[twin(name)] = labels
        # Tensors keep the longest dimension last, where it fills vector registers best.
        by_length = sorted(self.names, key=lambda name: len(self.labels[name]))
        self.stored_order = tuple(dim for name in by_length for dim in (twin(name), name))

    def add_for_parameters(self, name: str, labels: Iterable[Any]) -> str:
        """A dimension that labels a parameter's values, and that no quantity can have."""
        if name in self.labels:
            raise ModelError(f"The name {name!r} is taken. Call the random walk something else.")
        self.labels[name] = pd.Index(list(labels))
        return name

    def check(self, dims: Iterable[str], what: str) -> Dims:
        dims = tuple(dims)
        for dim in dims:
            if not isinstance(dim, str) or dim not in self.stored_order:
                raise ModelError(f"{what}: {unknown('dimension', dim, self.names)}")
        if len(set(dims)) < len(dims):
            raise ModelError(f"{what} names a dimension twice: {listing(dims)}. Name each once.")
        return dims

    def stored(self, dims: Iterable[str]) -> Dims:
        """The order in which tensors hold these dimensions."""
        return tuple(sorted(set(dims), key=self.stored_order.index))

    def declared(self, dims: Iterable[str]) -> Dims:
        """The order in which users see these dimensions."""
        return tuple(sorted(set(dims), key=list(self.labels).index))

    def shape(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.labels[dim]) for dim in dims)

    def describe(self, dims: Iterable[str]) -> str:
        parts = [f"{dim} ({len(self.labels[dim])})" for dim in dims]
        return " by ".join(parts) if parts else "no dimension"

    def position(self, dim: str, label: Any) -> int:
        """Where a label stands. Text matches a number that prints the same, as from a file."""
        labels = self.labels[dim]
        for candidates, wanted in ((list(labels), label), ([str(x) for x in labels], str(label))):
            if wanted in candidates:
                return candidates.index(wanted)
        raise ModelError(unknown(f"{dim} label", label, labels))

    def mask(self, dim: str, chosen: Sequence[Any] | slice) -> np.ndarray:
        """Ones at the chosen labels. A slice of labels includes both of its ends."""
        mask = np.zeros(len(self.labels[dim]))
        if isinstance(chosen, slice):
            first = 0 if chosen.start is None else self.position(dim, chosen.start)
            last = mask.size if chosen.stop is None else self.position(dim, chosen.stop)
            mask[first : last + 1 : chosen.step] = 1
        else:
            mask[[self.position(dim, label) for label in chosen]] = 1
        if not mask.any():
            raise ModelError(f"{chosen!r} selects no label of {dim!r}. Choose at least one.")
        return mask

    def order_of(self, dim: str, labels: Iterable[Any], what: str) -> np.ndarray:
        """The positions in ``labels`` of the dimension's own, which must all be there once."""
        given, own = [str(label) for label in labels], [str(label) for label in self.labels[dim]]
        if sorted(given) != sorted(own):
            raise ModelError(
                f"{what} has the labels {listing(given)}, but {dim!r} has {listing(own)}. "
                "Use the same labels, or pass a plain array in the dimension's order."
            )
        return np.array([given.index(label) for label in own])

    def read(self, values: Any, dims: Dims | None, what: str) -> tuple[np.ndarray, Dims]:
        """Known numbers as an array and its dimensions. Labelled data is matched by label."""
        labels: list[Any] = []
        if isinstance(values, xr.DataArray):
            named = tuple(map(str, values.dims))
            if dims is None or set(named) <= set(dims):
                dims = self.check(named, what) if dims is None else named
            labels = [values.indexes.get(dim) for dim in named]
        elif isinstance(values, pd.Series | pd.DataFrame):
            labels = [None if isinstance(axis, pd.RangeIndex) else axis for axis in values.axes]
            if any(isinstance(axis, pd.DatetimeIndex) for axis in labels) and dims is None:
                raise ModelError(f"{what} is indexed by date. Wrap it in model.series(...).")
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                f"{what} is {values!r}. Give a number, an array or a quantity; for a value to be "
                "fitted, use model.parameter(name)."
            ) from None
        if not np.isfinite(array).all():
            raise ModelError(f"{what} holds missing or infinite values. Replace them.")
        dims = () if array.ndim == 0 else dims or self._guess(array.shape, labels, what)
        if array.ndim == len(dims):
            for axis, given in enumerate(labels):
                if given is not None:
                    array = array.take(self.order_of(dims[axis], given, what), axis)
        if array.shape != self.shape(dims):
            raise ModelError(
                f"{what} has shape {array.shape}, but needs {self.shape(dims)}: "
                f"{self.describe(dims)}."
            )
        return array, dims

    def _guess(self, shape: tuple[int, ...], labels: list[Any], what: str) -> Dims:
        """The dimension of a vector, if only one fits it."""
        fitting = [name for name in self.names if self.shape([name]) == shape]
        if len(fitting) > 1 and labels and labels[0] is not None:
            given = set(map(str, labels[0]))
            fitting = [name for name in fitting if given == set(map(str, self.labels[name]))]
        if len(fitting) != 1:
            raise ModelError(
                f"{what} has shape {shape}, which does not single out one of the model's "
                f"dimensions: {self.describe(self.names).replace(' by ', ', ')}. Check its length, "
                "and name its dimensions with model.array(values, 'name', ...)."
            )
        return (fitting[0],)
