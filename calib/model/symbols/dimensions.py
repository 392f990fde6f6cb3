"""Named dimensions, and how arrays are laid out along them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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


class _Axis(NamedTuple):
    """What the data say of one of their axes."""

    name: Any = None
    labels: pd.Index | None = None


def _axes_of(values: Any, count: int) -> list[_Axis]:
    if isinstance(values, xr.DataArray):
        return [_Axis(str(dim), values.indexes.get(dim)) for dim in values.dims]
    if isinstance(values, pd.Series | pd.DataFrame):
        return [_Axis(axis.name, axis) for axis in values.axes]
    return [_Axis()] * count


def _texts(labels: Iterable[Any]) -> list[str]:
    return [str(label) for label in labels]


def has_rows(value: Any, kinds: Any) -> bool:
    """Whether it is a dict, or a list that holds dicts or such objects: no plain array."""
    if isinstance(value, list | tuple):
        return any(isinstance(item, kinds) or has_rows(item, kinds) for item in value)
    return isinstance(value, Mapping)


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
        if isinstance(label, bool | np.bool_) and labels.dtype != bool:  # True would equal 1.
            raise ModelError(f"Choose from {dim!r} by its labels, not by True and False.")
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
        given, own = _texts(labels), _texts(self.labels[dim])
        if sorted(given) != sorted(own):
            raise ModelError(
                f"{what} has the labels {listing(given)}, but {dim!r} has {listing(own)}. "
                "Use the same labels, or pass a plain array in the dimension's order."
            )
        return np.array([given.index(label) for label in own])

    def rows(self, items: Any, dims: Dims, what: str) -> list[Any]:
        """From a list or a dict, one item for each label of the first dimension."""
        dim = dims[0]
        if isinstance(items, Mapping):
            return [list(items.values())[i] for i in self.order_of(dim, items, what)]
        if dims[1:] == (twin(dim),):  # Rows in a list have no labels to match their columns'.
            for row in items:
                self.require_in_order(pd.Series(row) if isinstance(row, Mapping) else row, what)
        if (len(items),) != self.shape([dim]):
            raise ModelError(f"{what} has {len(items)} items, for {self.describe([dim])}.")
        return list(items)

    def read(self, values: Any, dims: Dims | None, what: str) -> tuple[np.ndarray, Dims]:
        """Known numbers as an array and its dimensions. Labelled data is matched by label.

        The dimensions are ``dims``, in the order in which the data have them; or, for an xarray,
        those of them that it names.
        """
        if isinstance(values, pd.Series) and values.index.nlevels > 1:
            values = values.unstack() if None in values.index.names else values.to_xarray()
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                f"{what} is {values!r}. Give a number, an array or a quantity; for a value to be "
                "fitted, use model.parameter(name)."
            ) from None
        axes = _axes_of(values, array.ndim)
        if isinstance(values, xr.DataArray):
            named = tuple(axis.name for axis in axes)
            if dims is None or set(named) <= set(dims):
                dims = self.check(named, what) if dims is None else named
            else:
                self._require_no_other(named, dims, what)
        elif dims is None and any(isinstance(axis.labels, pd.DatetimeIndex) for axis in axes):
            raise ModelError(f"{what} is indexed by date. Wrap it in model.series(...).")
        if not np.isfinite(array).all():
            raise ModelError(f"{what} holds missing or infinite values. Replace them.")
        dims = () if array.ndim == 0 else dims or self._guess(array.shape, axes, what)
        if array.ndim == len(dims):
            dims = self._as_laid_out(axes, dims)
            for i, order in enumerate(self._orders(axes, dims, what)):
                array = array if order is None else array.take(order, i)
        if array.shape != self.shape(dims):
            raise ModelError(
                f"{what} has shape {array.shape}, but needs {self.shape(dims)}: "
                f"{self.describe(dims)}."
            )
        return array, dims

    def read_rows(
        self, table: Any, dims: Dims | None, what: str, *, in_order: bool = False
    ) -> tuple[np.ndarray, Dims]:
        """As `read`, for each row of a labelled table. Its other axes come out ``in_order`` of
        ``dims``, or else in stored order."""
        first: Any = np.zeros(())
        if isinstance(table, xr.DataArray):
            first = table.isel({table.dims[0]: 0}, drop=True)
        elif table.ndim == 2:
            first = pd.Series(0.0, table.columns)
        # Reading the column numbers as if they were values finds where each column belongs.
        numbers: Any = np.arange(np.size(first), dtype=float).reshape(np.shape(first))
        if isinstance(first, xr.DataArray):
            numbers = first.copy(data=numbers)
        columns, found = self.read(
            first + numbers if isinstance(first, pd.Series) else numbers, dims, what
        )
        axes = tuple(d for d in dims if d in found) if in_order and dims else self.stored(found)
        columns = columns.transpose([found.index(dim) for dim in axes]).astype(int)
        return np.asarray(table, dtype=float).reshape(len(table), -1)[:, columns], axes

    def require_in_order(self, values: Any, what: str) -> None:
        """For labelled data that is about to be used by position."""
        for axis in _axes_of(values, 0):
            fitting = [name for name in self.names if self._has_labels_of(axis, name)]
            if fitting and all(_texts(axis.labels) != _texts(self.labels[d]) for d in fitting):  # type: ignore[arg-type]
                raise ModelError(
                    f"{what} uses labelled data by position, and its labels are not in the order "
                    f"of {fitting[0]!r}: {listing(self.labels[fitting[0]])}. Reorder them."
                )

    def could_be(self, labels: pd.Index, dim: str) -> bool:
        """Whether an axis of a pandas object fits this dimension."""
        axis = _Axis(labels.name, labels)
        is_plain = not self._is_labelled(axis, dim) and (len(labels),) == self.shape([dim])
        return is_plain or self._has_labels_of(axis, dim)

    def _has_labels_of(self, axis: _Axis, dim: str) -> bool:
        given = [] if axis.labels is None else axis.labels
        return sorted(_texts(given)) == sorted(_texts(self.labels[dim]))

    def _is_labelled(self, axis: _Axis, dim: str) -> bool:
        """pandas numbers rows that have no labels, but it holds ages 0, 20, 40 in the same way."""
        labels = axis.labels
        if not isinstance(labels, pd.RangeIndex) or self._has_labels_of(axis, dim):
            return labels is not None
        are_numbers = all(text.lstrip("-").isdigit() for text in _texts(self.labels[dim]))
        return are_numbers and (labels.start, labels.step, labels.name) != (0, 1, None)

    def _orders(self, axes: list[_Axis], dims: Dims, what: str) -> list[np.ndarray | None]:
        orders = {
            dim: self.order_of(dim, axis.labels, what) if self._is_labelled(axis, dim) else None  # type: ignore[arg-type]
            for axis, dim in zip(axes, dims, strict=True)
        }
        for dim in dims:
            known = [o for o in (orders[dim], orders.get(twin(dim))) if o is not None]
            if twin(dim) in dims and len(known) == 1 and (np.diff(known[0]) < 0).any():
                raise ModelError(
                    f"{what} has labels along one side only, in another order than {dim!r} has "
                    "them, so the order of the unlabelled side is ambiguous. Label both sides."
                )
        return list(orders.values())

    def _as_laid_out(self, axes: list[_Axis], dims: Dims) -> Dims:
        """``dims`` in the order of the data's axes, as far as their names or labels tell."""
        names = [axis.name for axis in axes]
        is_matrix = any(twin(dim) in dims for dim in dims)
        claimed = [name for name in names if name in dims]
        if claimed and len(set(claimed)) == len(claimed) and (names == claimed or not is_matrix):
            others = iter(dim for dim in dims if dim not in claimed)
            return tuple(name if name in claimed else next(others) for name in names)
        if len(dims) == 2:
            as_given, turned = (
                sum(map(self._has_labels_of, axes, order)) for order in (dims, dims[::-1])
            )
            return dims[::-1] if turned == 2 > as_given else dims
        return dims

    def _require_no_other(self, named: Dims, dims: Dims, what: str) -> None:
        """An xarray's axis may go by a name that the model lacks, but not by the wrong one."""
        for name, dim in zip(named, dims, strict=False):
            is_other = name in self.names and name not in dims
            unlike = is_other and not self.labels[name].equals(self.labels[dim])
            if unlike or dim == twin(name) or name == twin(dim):
                raise ModelError(
                    f"{what} has the dimensions {listing(named)}, but needs {listing(dims)}. "
                    "Rename them."
                )

    def _guess(self, shape: tuple[int, ...], axes: list[_Axis], what: str) -> Dims:
        """Each axis's dimension, if its name or labels, or the length of a vector, fit only one."""
        found: list[str] = []
        for length, axis in zip(shape, axes, strict=True):
            fitting = [name for name in self.names if self.shape([name]) == (length,)]
            if axis.name in fitting:
                fitting = [axis.name]
            elif len(fitting) > 1 or len(shape) > 1:
                labels = axis.labels
                may_be_rows = isinstance(labels, pd.RangeIndex) and labels.equals(
                    pd.RangeIndex(length)
                )
                fitting = [d for d in fitting if self._has_labels_of(axis, d) and not may_be_rows]
            if len(fitting) != 1:
                raise ModelError(
                    f"{what} has shape {shape}, which does not match exactly one of the model's "
                    f"dimensions: {self.describe(self.names).replace(' by ', ', ')}. Check its "
                    "length, and name its dimensions with model.array(values, 'name', ...)."
                )
            found.append(twin(fitting[0]) if fitting[0] in found else fitting[0])
        return tuple(found)
