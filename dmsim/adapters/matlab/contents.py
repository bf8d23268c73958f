"""Decoding a .mat file, and choosing the variable that holds the model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmsim._errors import InputError, listing, unknown_name
from dmsim.adapters.matlab.matrices import (
    bears_on_matrices,
    check_count,
    forms_in,
    is_timing,
    may_be_timing,
)
from dmsim.adapters.matlab.without_objects import Undecoded, list_variables, load_variables

try:
    import matio
    from matio.utils.matclass import MatlabOpaque
except ImportError:  # It is installed only where it needs no compiler.
    matio, MatlabOpaque = None, Undecoded

# Each class of model, with the function that turns it into one that can be read.
CLASSES = {
    **dict.fromkeys("ss tf zpk pid pidstd frd".split(), ""),
    **dict.fromkeys("genss uss pid2 pidstd2 idss idtf idproc idpoly idgrey".split(), "ss"),
    **dict.fromkeys("sparss mechss".split(), "full"),
    **dict.fromkeys("idfrd genfrd ufrd".split(), "frd"),
}
_NUMERIC = ("double", "single", "int", "uint")
# Structs and objects are followed this deep. It ends the search where objects refer to each other.
_DEEPEST = 8


class Request(NamedTuple):
    """The variable that is asked for, if any, and whether a plain matrix of gains will do."""

    variable: str | None
    gains: bool = False


class SavedModel(NamedTuple):
    """One of MATLAB's objects, as plain values that can be sent between processes."""

    kind: str
    properties: dict[str, Any]
    decoded: bool = True


class Chosen(NamedTuple):
    """A variable's name and value, and the variables beside it that may describe matrices.

    The value is None if those are the model themselves.
    """

    name: str
    value: Any
    beside: dict[str, Any]


def load(path: Path, request: Request) -> Chosen:
    """Decode the one model that is asked for, or that the file holds."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _File(path).chosen(request)
    except InputError:
        raise
    # A damaged file can fail anywhere in the decoder, with any kind of error.
    except Exception as error:
        raise unreadable(f"{type(error).__name__}: {str(error)[:100]}") from None


def unreadable(cause: str) -> InputError:
    return InputError(
        f"this is not a readable .mat file ({cause}). "
        "Save the model again, and nothing else, with save('loop.mat', 'L', '-v7')."
    )


class _File:
    """A file's list of variables. Only those that could hold the model are decoded."""

    def __init__(self, path: Path) -> None:
        listed = matio.whosmat(path) if matio else list_variables(path)
        self.path = path
        self.classes = {name: str(kind) for name, (_, kind) in listed.items()}
        self.shapes = {name: tuple(map(int, shape)) for name, (shape, _) in listed.items()}
        self.objects = [name for name, kind in self.classes.items() if kind in CLASSES]
        self.plain = [
            name
            for name, shape in self.shapes.items()
            if name not in self.objects and bears_on_matrices(name, math.prod(shape))
        ]
        # Plain matrices go by the name of their first: A or num.
        firsts = {form[0] for form in forms_in(self.plain)}
        self.matrices = [name for name in self.plain if name.lower() in firsts][:1]

    def decoded(self, names: list[str], texts: bool = False) -> dict[str, Any]:
        """Some variables. With `texts`, MATLAB's strings within them are decoded too."""
        check_count(sum(math.prod(self.shapes[name]) for name in names))
        if not names:
            return {}
        if matio:
            options = {"raw_data": not texts, "spmatrix": False}
            loaded = matio.load_from_mat(self.path, None, list(names), **options)
        else:
            loaded = load_variables(self.path, names)
        for value in filter(sparse.issparse, loaded.values()):
            value.tocsc().check_format()  # A damaged index would crash the conversion to dense.
        return {name: loaded[name] for name in names}

    def of_class(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.classes.items() if kind.startswith(kinds)]

    def chosen(self, request: Request) -> Chosen:
        name = self._only_model(request.gains) if request.variable is None else request.variable
        if name in self.matrices:
            return Chosen(name, None, _plain(self.decoded(self.plain)))
        top = name.split(".")[0]
        value: Any = self.decoded([top])[top] if top in self.classes else None
        models = dict(_models_in(top, value, request.gains))
        if name not in models:
            known = [*self.objects, *self.matrices, *self._nested("struct", "cell")]
            if name in self.classes:
                choices = f"The models are {listing(known)}." if known else "The file has none."
                raise InputError(f"{name!r} is a {self.classes[name]}, not a model. {choices}")
            raise unknown_name("model", name, known)
        is_gain = isinstance(models[name], np.ndarray) and models[name].dtype.kind in "iuf"
        if not (is_gain or _has_matrices(models[name])):
            value = dict(_models_in(top, self.decoded([top], texts=True)[top], request.gains))[name]
            return Chosen(name, _plain(value), {})
        # A sample time or a delay beside a struct or a gain applies to it. Other matrices do not.
        others = {letter for form in forms_in(self.plain) for letter in (*form, "d", "e")}
        names = [n for n in self.plain if self.classes[n] != "struct" and n.lower() not in others]
        beside = self.decoded([each for each in names if each != name])
        for step in name.split(".")[1:]:  # So does one in each struct on the way to it.
            fields = {field: value.flat[0][field] for field in value.dtype.names}
            value = fields.pop(step)
            beside |= {k: v for k, v in fields.items() if _bears_on_timing(k, v)}
        return Chosen(name, _plain(models[name]), _plain(beside))

    def _nested(self, *kinds: str) -> dict[str, Any]:
        loaded = self.decoded(self.of_class(*kinds))
        return dict(pair for name, value in loaded.items() for pair in _models_in(name, value))

    def _only_model(self, gains: bool) -> str:
        """The model that needs no name: the only variable that is one, or else the only field."""
        names = self.objects + self.matrices
        if not self.matrices:
            nested = self._nested("struct")
            names += [name for name in nested if name in self.classes]
            names = names or [*nested, *self._nested("cell")]
        if not names and gains:
            matrices = [n for n in self.of_class(*_NUMERIC) if len(self.shapes[n]) == 2]
            lone = len(self.classes) == 1
            names = [name for name in matrices if lone and not is_timing(name)]
        if len(names) > 1:
            raise InputError(
                f"it holds several models, {listing(names)}. Choose one with --variable (from "
                "Python, variable=...)."
            )
        if not names:
            held = f"It holds {listing(self.classes)}." if self.classes else "It is empty."
            gain = " Name a matrix of gains with --variable." if gains and self.classes else ""
            raise InputError(
                f"found neither a model object, nor A, B, C and D, nor num and den. {held}{gain}"
            )
        return names[0]


def _bears_on_timing(name: str, value: Any) -> bool:
    """Whether a struct's field may be a sample time or a delay."""
    is_struct = isinstance(value, np.ndarray) and value.dtype.names
    return not is_struct and not _is_object(value) and may_be_timing(name, np.size(value))


def _is_object(value: Any) -> bool:
    return isinstance(value, MatlabOpaque | Undecoded) and value.classname in CLASSES


def _has_matrices(value: Any) -> bool:
    """Whether this is a struct with the fields of a model."""
    if not isinstance(value, np.ndarray) or not value.size:
        return False
    fields = value.dtype.names or ()
    return bool(forms_in(field for field in fields if not _is_object(value.flat[0][field])))


def _models_in(name: str, value: Any, gains: bool = False) -> Iterator[tuple[str, Any]]:
    """Every model in a variable and in its fields, each with its dotted name."""
    if _is_object(value) or _has_matrices(value):
        yield name, value
    if not isinstance(value, np.ndarray) or not value.size or name.count(".") > _DEEPEST:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            # One field of a struct array is an array of models, as a cell array is.
            inner = value.flat[0][field] if value.size == 1 else value[field]
            yield from _models_in(f"{name}.{field}", inner, gains)
    elif value.dtype == object:
        if all(map(_is_object, value.flat)):
            yield name, value
    elif gains and value.dtype.kind in "iuf" and value.ndim == 2:
        yield name, value


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy without the decoder's own classes, and without what users attach to a model."""
    if depth > 2 * _DEEPEST:
        return None
    if isinstance(value, Undecoded):
        return SavedModel(value.classname, {}, decoded=False)
    if isinstance(value, MatlabOpaque):
        saved = value.properties if isinstance(value.properties, Mapping) else {}
        kept = {key: item for key, item in saved.items() if key != "UserData"}
        return SavedModel(value.classname, _plain(kept, depth + 1))
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "T":  # An array of MATLAB's strings.
        return np.array(value.tolist(), dtype=str)
    copy = np.array(value)
    for part in [copy[field] for field in copy.dtype.names or ()] or [copy]:
        for index in np.ndindex(part.shape) if part.dtype == object else ():
            part[index] = _plain(part[index], depth + 1)
    return copy
