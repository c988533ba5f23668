"""Frozen dataclasses that pass through `jit`, `vmap` and `grad`."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a `pytree` field as hashable configuration, which is compiled in and not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields, `static` ones aside, are JAX leaves."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
