"""How a Param is declared and checked, and how a fit reads what the user chose."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar, cast

from pyspark.ml.param import Param, Params, TypeConverters

from fastr_spark.errors import FaStRError, suggestion

Names = str | Sequence[str]
Path = str | os.PathLike[str]
_Converter = Callable[[Any], Any]
_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


class DeclaredParam(Param):
    default: Any = None


def declared(
    name: str, doc: str, convert: _Converter = TypeConverters.toString, default: Any = None
) -> DeclaredParam:
    """A Param, whose `convert` may refuse a value by a `TypeError` or `ValueError`."""

    def checked(value: Any) -> Any:
        try:
            return convert(value)
        except (TypeError, ValueError) as error:
            raise FaStRError(f"{name}={value!r} is not valid: {error}.") from None

    param = DeclaredParam(Params._dummy(), name, doc, checked)
    param.default = default
    # For `help()`. Spark's own `explainParams()` adds the default itself.
    param.__doc__ = doc if default is None else f"{doc} The default is {default!r}."
    return param


def within(convert: _Converter, text: str, test: Callable[[Any], object]) -> _Converter:
    def checked(value: Any) -> Any:
        if not test(converted := convert(value)):
            raise ValueError(f"it must be {text}")
        return converted

    return checked


def one_of(*choices: str) -> _Converter:
    return within(TypeConverters.toString, " or ".join(map(repr, choices)), choices.__contains__)


def names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else TypeConverters.toListString(value)


COUNT = within(TypeConverters.toInt, "1 or more", lambda n: n >= 1)


@dataclass(frozen=True)
class Choices:
    """The value of every Param, which is None where one is unset or empty."""

    values: Mapping[str, Any]
    given: frozenset[str]
    changed: frozenset[str]
    """Those that were given another value than their default. Writing out a default is no wish."""

    def __getitem__(self, name: str) -> Any:
        return self.values[name]


class ParamSet(Params):
    """Each Param also has the usual `getName()` and `setName(value)`."""

    _DECLARED: ClassVar[dict[str, DeclaredParam]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._DECLARED = {
            name: member
            for parent in reversed(cls.__mro__)
            for name, member in vars(parent).items()
            if isinstance(member, DeclaredParam)
        }
        for name in cls._DECLARED.keys() & vars(cls).keys():
            _add_accessors(cls, cls._DECLARED[name])

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**self._defaults())

    def setParams(self, **values: Any) -> Self:
        """Set Params by name, and return this object. `None` puts one back to its default."""
        for name, value in values.items():
            if name not in self._DECLARED:
                hint = suggestion(name, self._DECLARED)
                raise TypeError(f"Unknown Param {name!r} of {type(self).__name__}. {hint}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {n: each.default for n, each in cls._DECLARED.items() if each.default is not None}

    def _value(self, name: str) -> Any:
        """`None` for a Param that is unset or empty."""
        value = self.getOrDefault(name) if self.isDefined(name) else None
        return None if isinstance(value, str) and not value else value

    def _set_values(self) -> dict[str, Any]:
        return {name: self.getOrDefault(name) for name in self._DECLARED if self.isSet(name)}

    def _given(self) -> dict[str, Any]:
        """The Params that were set, as JSON values."""
        return {
            n: value for n, value in self._set_values().items() if not isinstance(value, Params)
        }

    def _choices(self) -> Choices:
        values = {name: self._value(name) for name in self._DECLARED}
        given = frozenset(self._set_values())
        changed = [n for n in given if values[n] not in (None, [], self._DECLARED[n].default)]
        return Choices(values, given, frozenset(changed))


def keywords_as_params(constructor: _Constructor) -> _Constructor:
    """For an `__init__` whose signature lists the Params. It sets those that the caller gave."""

    @functools.wraps(constructor)
    def construct(self: ParamSet, **values: Any) -> None:
        constructor(self)
        self.setParams(**values)

    return cast(_Constructor, construct)


def _add_accessors(owner: type[ParamSet], param: DeclaredParam) -> None:
    name = param.name

    def get(self: ParamSet) -> Any:
        return self._value(name)

    def set(self: ParamSet, value: Any) -> Any:
        return self.setParams(**{name: value})

    for accessor in (get, set):
        verb = accessor.__name__
        accessor.__name__ = verb + name[0].upper() + name[1:]
        accessor.__qualname__ = f"{owner.__name__}.{accessor.__name__}"
        accessor.__doc__ = f"{verb.title()} `{name}`. {param.__doc__}"
        setattr(owner, accessor.__name__, accessor)
