"""Checks the package's shape annotations whenever the tests call a function.

Only shapes are checked. A wrong type must reach bpdiff's own messages, and NumPy and JAX arrays stand for each other.
"""

import dataclasses
import functools
import inspect
import typing

import jaxtyping

_shared_axes = functools.partial(jaxtyping.jaxtyped, "context")  # in it, an axis has one size wherever it is named


def install():
    """jaxtyping's import hook puts `jaxtyped` on every function. That more than doubles the time of an inversion.

    So `checked` takes its place, which looks at each combination of shapes once.
    """
    jaxtyping.jaxtyped = lambda **_: checked
    jaxtyping.install_import_hook("bpdiff", None)


def checked(function):
    if isinstance(function, type):
        if dataclasses.is_dataclass(function) and "__init__" in vars(function):
            function.__init__ = checked(function.__init__)
        return function
    if not any(map(_is_array, function.__annotations__.values())):
        return function
    signature, passed = inspect.signature(function), set()
    shapes = {name: annotation for name, annotation in function.__annotations__.items() if _is_array(annotation)}

    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        given = (*map(_shape, arguments), *((name, _shape(value)) for name, value in keywords.items()))
        if given not in passed:
            _require_shapes(function, shapes, signature.bind(*arguments, **keywords).arguments)
            passed.add(given)
        result = function(*arguments, **keywords)
        if "return" in shapes and (both := (given, _shape(result))) not in passed:
            _require_shapes(function, shapes, signature.bind(*arguments, **keywords).arguments | {"return": result})
            passed.add(both)
        return result

    return wrapper


def _require_shapes(function, shapes, values):
    with _shared_axes():
        for name, value in values.items():
            if name in shapes and _shape(value) is not None and not isinstance(value, _any_array_of(shapes[name])):
                found = f"{name} has shape {value.shape}, and is annotated '{shapes[name].dim_str}'"
                raise TypeError(f"In {function.__qualname__}, {found}")


def _is_array(annotation):
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def _shape(value):
    return shape if isinstance(shape := getattr(value, "shape", None), tuple) else None


@functools.cache
def _any_array_of(annotation):
    return jaxtyping.Shaped[typing.Any, annotation.dim_str]
