"""Convert an emulator to its saved form, of plain containers, arrays and our public classes.

That form names no private module and holds none of scikit-learn's containers, so that both may
change. Pickles and the files of `archive` both hold it.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from sklearn.utils import Bunch

from .._covariance import Covariance, Part
from .._covariance.maps import Mixing, Scaling, Subset, Warping
from .._data.observations import Observations
from .._data.schema import Column, Schema
from .._linalg.interface import Neighbourhood
from .._model.terms import Basis
from .._numerics.legendre import Legendre
from .bounds import PredictionBounds
from .discrepancy import Doubts, LevelGaps
from .discrete import Classes, Counts, Dispersion
from .frozen import Donors, Draws, Emulator, Process, RowIndex
from .link import LevelScales, Log1p, Logarithm, Logit
from .variance_surface import AdditivePart, LocalSmoother, VarianceSurface

# Raise this when anything that is stored changes, and convert the older format in `older_formats`.
FORMAT = 7
TYPE = "__type__"

# The classes whose names and fields are the format, beside the covariance's parts.
_STORED: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Emulator, Schema, Column, Observations, Process, RowIndex, Draws, Neighbourhood),
        *(Scaling, Subset, Warping, Mixing, Covariance, Basis, Legendre, Bunch, Donors, Doubts),
        *(Logarithm, Log1p, Logit, LevelScales, Classes, Counts, Dispersion),
        *(PredictionBounds, LevelGaps, VarianceSurface, AdditivePart, LocalSmoother),
    )
}


class NewerFormatError(ValueError):
    pass


def require_known_format(version: int) -> None:
    if version > FORMAT:
        raise NewerFormatError(
            f"This emulator was saved in format {version}, which is newer than format "
            f"{FORMAT} that this sklearn-csgp reads. Upgrade sklearn-csgp to open it."
        )


def to_plain(value: Any) -> Any:
    """Replace each instance of a stored class by a dict, with the class's name under `TYPE`."""
    if isinstance(value, Part):
        return {TYPE: "Part", **value.to_dict()}
    if _STORED.get(name := type(value).__name__) is type(value):
        own = (
            value
            if isinstance(value, Bunch)
            else {f.name: getattr(value, f.name) for f in fields(value)}
        )
        if isinstance(value, Observations) and not len(value.replicated):
            del own["counts"], own["scatter"]  # they would be as large as y, and say nothing
        if isinstance(value, Schema):
            own["outputs"] = _labels(value.outputs)
        return {TYPE: name, **to_plain(dict(own))}
    return _each(to_plain, value)


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    value = _each(from_plain, value)
    if type(value) is not dict or TYPE not in value:
        return value
    name = value.pop(TYPE)
    if name == "Observations" and "counts" not in value:
        return Observations.of_single_rows(**value)
    if name == "Schema" and not isinstance(labels := value["outputs"], list):
        value["outputs"] = list(map(Column, range(labels) if isinstance(labels, int) else labels))
    return Part.from_dict(value) if name == "Part" else _STORED[name](**value)


def _labels(outputs: list[Column]) -> int | tuple[str | int, ...]:
    """The outputs' labels, or their count if the labels are just their positions.

    An output has nothing but a label, and a field has very many. Files of format 6 hold a list of
    the columns instead, which `from_plain` also reads.
    """
    labels = tuple(column.label for column in outputs)
    return len(labels) if labels == tuple(range(len(labels))) else labels


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: function(own) for key, own in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value
