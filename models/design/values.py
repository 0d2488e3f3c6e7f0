"""A column as an expression sees it, on which operators mean what they do in the user's table.

Rows hold factors as text and most numbers as doubles. Here a level is also its code and has its rank, a
long integer has all its digits, and a whole number has bits.
"""

import operator
from collections.abc import Callable
from functools import partialmethod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.tables.codebook import Codebook, codebook_of
from blqq_pymc.tables.columns.levels import categorical
from blqq_pymc.tables.precision import LONG
from blqq_pymc.tables.spellings import as_text

Operator = Callable[[Any, Any], Any]

_MIRRORED = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
_COMPARING_UFUNCS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_BITWISE = ("and", "or", "xor", "lshift", "rshift")
_KEEPING_WHOLE = ("add", "sub", "mul", "floordiv", "mod", *_BITWISE)


class Values(pd.Series):
    # Only a column, or exact arithmetic on one, has these. pandas does not pass them on to what it derives.
    factor: pd.Series | None = None  # the column as text, if it has a codebook
    digits: np.ndarray | None = None  # Python integers, if doubles cannot hold them

    @property
    def _constructor(self) -> type["Values"]:
        return Values

    @property
    def cat(self) -> Any:
        return plain(self).cat

    def isin(self, values: Any) -> "Values":
        wanted = list(values) if pd.api.types.is_list_like(values) else [values]
        if self.factor is not None:
            return _by_level(self.factor, _equals_any(self.factor, wanted))
        if self.digits is None:
            return super().isin(wanted)
        members = set(wanted)
        return Values([number in members for number in self.digits], self.index, dtype=bool)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> "Values":
        if self.digits is not None and dtype in (int, "int64"):
            return self
        if self.dtype.kind != "f" or dtype not in (str, "str"):
            return super().astype(dtype, *args, **kwargs)
        # Whether the table had 1 or 1.0 is not known here, so the text answers to both.
        entries, distinct = pd.factorize(self.to_numpy() if self.digits is None else self.digits, sort=True)
        names = [as_text(number) for number in distinct.tolist()]
        text = pd.Series(categorical(entries, names, names, Codebook(names, distinct.tolist())), self.index)
        return _with(Values(text), factor=text)

    def __invert__(self) -> Any:
        return Values(~_whole(_numbers(self)))

    def __neg__(self) -> Any:
        return Values(-_numbers(self)) if self.digits is None else 0 - self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if ufunc not in _COMPARING_UFUNCS and any(_factor(value) is not None for value in inputs):
            return getattr(ufunc, method)(*map(_numbers, inputs), **kwargs)
        return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)

    def _compare(self, name: str, other: Any) -> Any:
        compare = getattr(operator, name)
        if self.factor is None and _factor(other) is not None:
            return other._compare(_MIRRORED[name], self)
        if self.factor is not None and np.ndim(other) == 0:
            return _by_level(self.factor, _compared_levels(self.factor, compare, other))
        if self.factor is not None and (_factor(other) is not None or np.asarray(other).dtype.kind in "OU"):
            return Values(compare(*_comparable(self.factor, other, compare)), self.index, dtype=bool)
        if self.digits is not None or _digits(other) is not None:
            return Values(compare(_exact(self), _exact(other)), self.index, dtype=bool)
        return Values(compare(_numbers(self), _numbers(other)))

    def _calculate(self, name: str, is_reflected: bool, other: Any) -> Any:
        calculate, sides = getattr(operator, f"__{name}__"), (other, self) if is_reflected else (self, other)
        if name in _KEEPING_WHOLE and any(_digits(side) is not None for side in sides):
            whole = [_exact(side if _digits(side) is not None else _whole(_numbers(side))) for side in sides]
            if all(isinstance(number, Integral) for side in whole for number in np.ravel(side)[:1]):
                return _of_digits(calculate(*whole), self.index)
        numbers = [_numbers(side) for side in sides]
        if name in ("lshift", "rshift"):  # which pandas lacks
            return Values(calculate(*(np.asarray(_whole(side)) for side in numbers)), self.index)
        try:
            return Values(calculate(*numbers))
        except TypeError:
            if name not in _BITWISE:
                raise
            return Values(calculate(*map(_whole, numbers)))


for _name in _MIRRORED:
    for _method in (_name, f"__{_name}__"):
        setattr(Values, _method, partialmethod(Values._compare, _name))
for _name in (*_KEEPING_WHOLE, "truediv", "pow"):
    setattr(Values, f"__{_name}__", partialmethod(Values._calculate, _name, False))
    setattr(Values, f"__r{_name}__", partialmethod(Values._calculate, _name, True))


class NumPy:
    """The ``np`` of a formula. NumPy's own `isin` would look only at a column's storage."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def isin(element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False) -> Any:
        if _factor(element) is None and _digits(element) is None:
            return np.isin(element, test_elements, assume_unique, invert)
        return element.isin(test_elements).to_numpy() ^ invert


def as_values(column: pd.Series) -> Values:
    if column.dtype.kind in "iu":
        return _of_digits(column.to_numpy(dtype=object), column.index)
    if (codebook := codebook_of(column)) is None:
        return Values(column)
    levels, entries = column.cat.categories.tolist(), column.array.codes
    numbers: list[Any] = [codebook.number(level) for level in levels]
    # Functions that know nothing of codebooks get what the table had: numbers, text or a categorical.
    if codebook.codes and not codebook.has_labels and None not in numbers:
        values = Values(_array_of(numbers)[entries], column.index)
    elif codebook.order == "alphabetical":
        values = Values(np.array(levels, object)[entries], column.index, dtype=object)
    else:
        values = Values(column)
    are_long = (
        all(isinstance(number, int) for number in numbers) and max(map(abs, numbers), default=0) >= LONG
    )
    return _with(values, factor=column, digits=np.array(numbers, object)[entries] if are_long else None)


def plain(values: Any) -> Any:
    """What an expression gave, as the rows would hold it."""
    if not isinstance(values, Values):
        return values
    return pd.Series(values) if values.factor is None else values.factor


def _with(values: Values, **parts: Any) -> Values:
    for name, part in parts.items():
        object.__setattr__(values, name, part)  # pandas would take it for a row's label
    return values


def _factor(value: Any) -> pd.Series | None:
    return value.factor if isinstance(value, Values) else None


def _digits(value: Any) -> np.ndarray | None:
    return value.digits if isinstance(value, Values) else None


def _of_digits(digits: np.ndarray, index: pd.Index) -> Values:
    return _with(Values(digits.astype(float), index), digits=digits)


def _exact(value: Any) -> Any:
    """Python's own numbers, whose arithmetic and comparisons neither round an integer nor overflow."""
    if (digits := _digits(value)) is not None:
        return digits
    return np.asarray(_numbers(value)).astype(object) if np.ndim(value) else value


def _whole(value: Any) -> Any:
    """Doubles as integers, if they all are."""
    numbers = np.asarray(value)
    if numbers.dtype.kind != "f" or not ((numbers % 1 == 0) & (np.abs(numbers) < 2**63)).all():
        return value
    return value.astype(np.int64) if numbers.ndim else int(value)


def _parts(factor: pd.Series) -> tuple[Codebook, list[str]]:
    codebook = codebook_of(factor)
    assert codebook is not None
    return codebook, factor.cat.categories.tolist()


def _by_level(factor: pd.Series, results: list[Any]) -> Values:
    return Values(np.array(results)[factor.array.codes], factor.index)


def _level_numbers(factor: pd.Series) -> list[Any]:
    codebook, levels = _parts(factor)
    if words := [level for level in levels if codebook.number(level) is None]:
        raise InputError(f"{factor.name!r} has levels that are not numbers, such as {words[0]!r}.")
    return [codebook.number(level) for level in levels]


def _numbers(value: Any) -> Any:
    if (factor := _factor(value)) is None:
        return plain(value)
    return pd.Series(_array_of(_level_numbers(factor))[factor.array.codes], factor.index)


def _array_of(numbers: list[Any]) -> np.ndarray:
    return np.array(numbers, bool if all(isinstance(number, bool) for number in numbers) else float)


def _equals_any(factor: pd.Series, values: list[Any]) -> list[bool]:
    codebook, levels = _parts(factor)
    found = {level for value in values for level in codebook.find(value)}
    # A response in new rows may have a level that the codebook lacks.
    wanted = set(values)
    return [
        level in found if level in codebook.ranks else level in wanted or codebook.number(level) in wanted
        for level in levels
    ]


def _ranks(factor: pd.Series) -> list[int]:
    codebook, levels = _parts(factor)
    if unknown := [level for level in levels if level not in codebook.ranks]:
        raise InputError(f"{listing(unknown)} has no place in the order {listing(codebook.levels)}.")
    return [codebook.ranks[level] for level in levels]


def _compared_levels(factor: pd.Series, compare: Operator, value: Any) -> list[bool]:
    """Each level's result of a comparison with one value."""
    if compare in (operator.eq, operator.ne):
        return [compare(is_equal, True) for is_equal in _equals_any(factor, [value])]
    codebook, levels = _parts(factor)
    found, codes = codebook.find(value), codebook.codes
    if codebook.order == "declared" and (codes is None or list(codes) != sorted(codes)):
        if len(found) != 1:
            raise InputError(f"{value!r} has no place in the order {listing(codebook.levels)}.")
        return [compare(rank, codebook.ranks[found[0]]) for rank in _ranks(factor)]
    if codebook.order == "alphabetical" and isinstance(value, str):
        return [compare(level, found[0] if found else value) for level in levels]
    if isinstance(value, str) and codes is None:
        raise InputError(f"the levels of {factor.name!r} have no order. List them, with np.isin.")
    limit = codebook.number(found[0] if found else value) if isinstance(value, str) else value
    if limit is None:
        raise InputError(f"{value!r} is not among the levels {listing(codebook.levels)}.")
    return [compare(number, limit) for number in _level_numbers(factor)]


def _comparable(factor: pd.Series, other: Any, compare: Operator) -> tuple[np.ndarray, np.ndarray]:
    """A factor and another column of levels or text, as two arrays to compare row by row."""
    if (second := _factor(other)) is None:
        entries, texts = pd.factorize(np.asarray(other, dtype=object))
        names = [str(text) for text in texts]
        second = pd.Series(categorical(entries, names, names, Codebook(names, order="alphabetical")))
    (first_book, first_levels), (second_book, second_levels) = _parts(factor), _parts(second)
    orders, is_equality = {first_book.order, second_book.order}, compare in (operator.eq, operator.ne)
    keys: list[list[Any]]
    if orders == {"declared"} and list(first_book.levels) == list(second_book.levels) and not is_equality:
        keys = [_ranks(factor), _ranks(second)]
    elif first_book.codes and second_book.codes:
        keys = [_level_numbers(factor), _level_numbers(second)]
    elif is_equality:
        # Each column may have kept another spelling of one level, so both are spelled in the same way.
        keys = [
            [_spelled(_spelled(level, second_book), first_book) for level in levels]
            for levels in (first_levels, second_levels)
        ]
    else:
        raise InputError(f"{factor.name!r} and the column that it is compared with have no common order.")
    return np.array(keys[0], object)[factor.array.codes], np.array(keys[1], object)[second.array.codes]


def _spelled(level: str, codebook: Codebook) -> str:
    return next(iter(codebook.find(level)), level)
