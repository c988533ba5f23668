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
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    # `register_dataclass` gives classes with like fields equal tree structures, so `jit` can run
    # one's compiled code for the other. With the class in the static data they differ.
    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, (cls, *(getattr(node, name) for name in fixed))

    def unflatten(data: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)  # Checks in `__post_init__` are for users' values, not tracers.
        vars(node).update(zip([*fixed, *traced], [*data[1:], *children], strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
