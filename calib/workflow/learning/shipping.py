"""Pickles a whole problem for a worker.

PyMC makes a class for each CustomDist, LogitNormal among them, and keeps its density in tables
that a pickle of the class leaves behind. So those entries travel too.
"""

import io
import pickle
from typing import Any

import cloudpickle
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _icdf, _logcdf, _logprob
from pytensor.tensor.random.op import RandomVariable

_TABLES = (_logprob, _logcdf, _icdf, _support_point, _change_dist_size, _default_transform)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.kinds: list[type] = []

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        is_by_value = isinstance(obj, type) and reduced is not NotImplemented
        if is_by_value and issubclass(obj, RandomVariable | CustomSymbolicDistRV):
            self.kinds.append(obj)
        return reduced


def dumps(job: Any) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(job)
    pickler.dump(
        [
            (i, kind, table.registry[kind])
            for kind in pickler.kinds
            for i, table in enumerate(_TABLES)
            if kind in table.registry
        ]
    )
    return file.getvalue()


def loads(pickled: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    job = unpickler.load()
    for i, kind, function in unpickler.load():
        _TABLES[i].register(kind, function)
    return job
