"""The file of `save` and `load`: a ZIP archive of a JSON document, and .npy files of its arrays.

Opening it builds only the classes that are listed here and in `saving`, and unpickles nothing.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from zipfile import ZipFile

import numpy as np

from .. import features, kernels
from .._runtime.files import replacing
from .saving import FORMAT, NewerFormatError, require_known_format

_DOCUMENT, _PRODUCT, _KIND = "emulator.json", "sklearn-csgp", "__kind__"
_PUBLIC = {name: getattr(module, name) for module in (features, kernels) for name in module.__all__}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def write(path: Any, content: dict[str, Any]) -> None:
    """Save the content. If that fails, any old file at the path is left whole."""
    arrays: dict[int, np.ndarray] = {}
    document = {"product": _PRODUCT, "format": FORMAT, "content": _encode(content, arrays)}
    with replacing(path) as file, ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Any, build: Callable[[Any], Any]) -> Any:
    """Return `build(content)`. An error in `build` is reported as damage to the file."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise _not_an_emulator(path)
        with _reporting_damage(path):
            archive = ZipFile(file)
            document = (
                json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else {}
            )
            version = int(document["format"]) if document.get("product") == _PRODUCT else None
        if version is None:
            raise _not_an_emulator(path)
        require_known_format(version)

        @cache
        def array(number: int) -> np.ndarray:
            with archive.open(f"{number}.npy") as member:
                found = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is compared only at the end
            return found

        with _reporting_damage(path):
            return build(_decode(document["content"], array))


def _not_an_emulator(path: Any) -> ValueError:
    return ValueError(
        f"{path} is not an emulator that an estimator's save wrote. If it came from pickle, "
        "joblib or skops, and you trust it, open it with that."
    )


@contextmanager
def _reporting_damage(path: Any) -> Iterator[None]:
    """A damaged archive can raise almost anything, depending on where the damage is."""
    try:
        yield
    except (MemoryError, NewerFormatError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or "
            "save the emulator anew."
        ) from error


def _encode(value: Any, arrays: dict[int, np.ndarray]) -> Any:
    """Convert to JSON's types. Any other becomes a dict with its `_KIND`; arrays join `arrays`."""

    def tagged(kind: str, content: Any) -> dict[str, Any]:
        return {_KIND: kind, "content": _encode(content, arrays)}

    kind, name = type(value), type(value).__name__
    if isinstance(value, np.number | np.bool_ | np.str_ | np.bytes_):
        return _encode(value.item(), arrays)
    if kind is float:
        return value if np.isfinite(value) else tagged("float", str(value))
    if value is None or kind in (bool, int, str):
        return value
    if kind in (list, range):
        return [_encode(own, arrays) for own in value]
    if kind is dict:
        return {key: _encode(own, arrays) for key, own in value.items()}
    if kind in (tuple, bytes):
        return tagged(name, list(value))
    if _PUBLIC.get(name) is kind:
        return tagged(name, vars(value))
    if kind is np.random.RandomState:
        return tagged(name, value.get_state(legacy=False))
    if kind is np.random.Generator:
        return tagged(name, value.bit_generator.state)
    if name == "Interval" and kind.__module__.startswith("pandas"):  # a label from pandas.cut
        return tagged(name, [value.left, value.right, value.closed])
    if np.ndim(value) and not hasattr(value, "get_params"):
        if (array := np.asarray(value)).dtype.kind not in "biuf":
            return tagged("objects", array.tolist())
        place = list(arrays).index(id(array)) if id(array) in arrays else len(arrays)
        arrays[id(array)] = array
        return tagged("array", place)
    raise TypeError(
        f"save cannot store {value!r}: its file holds no code, and so only numbers, text, and the "
        "kernels and features of sklearn-csgp. Use pickle, joblib or skops for this emulator."
    )


def _decode(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(own, array) for own in value]
    if not isinstance(value, dict):
        return value
    if _KIND not in value:
        return {key: _decode(own, array) for key, own in value.items()}
    kind, content = value[_KIND], _decode(value["content"], array)
    if kind in _PUBLIC:
        vars(out := object.__new__(_PUBLIC[kind])).update(content)
        return out
    if kind in ("RandomState", "Generator"):
        name = _BIT_GENERATORS[_BIT_GENERATORS.index(content["bit_generator"])]
        (bits := getattr(np.random, name)()).state = content
        return getattr(np.random, kind)(bits)
    if kind == "Interval":
        from pandas import Interval

        return Interval(*content)
    others: dict[str, Any] = {"float": float, "tuple": tuple, "bytes": bytes, "array": array}
    return np.array(content, dtype=object) if kind == "objects" else others[kind](content)
