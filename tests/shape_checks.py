"""Checks the package's shape annotations whenever the tests call a function, through jaxtyping's import hook.

Only shapes are checked. A wrong type must reach bpdiff's own messages, and NumPy and JAX arrays stand for each other.
"""

import functools
import inspect
import typing

import jaxtyping
import numpy as np


@functools.cache
def any_array_of(annotation):
    return jaxtyping.Shaped[typing.Any, annotation.dim_str]


def shapes_only(function):
    signature = inspect.signature(function)
    annotations = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    shapes = {
        name: annotation
        for name, annotation in (annotations | {"return": signature.return_annotation}).items()
        if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)
    }
    if not shapes:
        return function

    def check(name, value):
        if name in shapes and hasattr(value, "shape") and not isinstance(value, any_array_of(shapes[name])):
            raise TypeError(f"{name} has shape {np.shape(value)}, and is annotated '{shapes[name].dim_str}'")

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            check(name, value)
        result = function(*arguments, **keywords)
        check("return", result)
        return result

    return checked
