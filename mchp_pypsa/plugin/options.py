"""The options that a rule or reader declares as keyword-only parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_origin

from pydantic import ConfigDict, TypeAdapter, ValidationError

from mchp_pypsa.errors import InputError


def declared(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        parameters = inspect.signature(function, eval_str=True).parameters
    except NameError:  # annotations that only a type checker can resolve
        parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def summary(function: Callable[..., Any]) -> str:
    return (inspect.getdoc(function) or "").partition("\n")[0]


def chosen(function: Callable[..., Any], owner: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of the function, checked. Text from a command line becomes its type."""
    values = {}
    for name, parameter in declared(function).items():
        if name in given:
            values[name] = _converted(parameter, given[name])
        elif parameter.default is not parameter.empty:
            values[name] = parameter.default
        else:
            raise InputError(f"{owner} needs the option '{name}'.")
    return values


def _converted(parameter: inspect.Parameter, value: Any) -> Any:
    kind = parameter.annotation
    if kind is parameter.empty or isinstance(kind, str):
        kind = type(parameter.default) if type(parameter.default) in (bool, int, float) else Any
        kind = int | float if kind is int else kind
    if isinstance(value, str) and get_origin(kind) in (Sequence, list, tuple):
        value = [part.strip() for part in value.split(",")]
    elif hasattr(value, "tolist") and get_origin(kind) in (Sequence, list, tuple):
        value = value.tolist()
    try:
        config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=True)
        return TypeAdapter(tuple[kind], config=config).validate_python((value,))[0]  # type: ignore[valid-type]
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Input ")
        raise InputError(f"The option '{parameter.name}' {cause}, not {value!r}.") from None
