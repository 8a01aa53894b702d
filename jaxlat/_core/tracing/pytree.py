"""An immutable dataclass that is a pytree."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax


def static() -> Any:
    """Mark a field as part of the tree's structure, and so of the compilation key."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Pytree:
    """Base of every public class.

    Rebuilding from leaves skips ``__init__`` and its checks, because JAX and optax also put
    gradients, batches and placeholders in the leaves.
    """

    def __init_subclass__(cls) -> None:
        _make_dataclass(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(self: "Pytree") -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(getattr(self, name) for name in fixed)

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> "Pytree":
            return cls._unchecked(**dict(zip(fixed + traced, (*structure, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        self = object.__new__(cls)
        vars(self).update(fields)
        return self

    def _replace(self, **changes: object) -> Self:
        return self._unchecked(**(vars(self) | changes))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def _make_dataclass(cls: Any) -> None:
    """A generated ``__init__`` only stores the fields, so it must not hide one that checks them."""
    cls._checks_arguments = "__init__" in vars(cls)
    checking = [base for base in cls.__mro__ if vars(base).get("_checks_arguments")]
    extends = bool(inspect.get_annotations(cls)) or hasattr(cls, "__post_init__")
    dataclasses.dataclass(init=not checking or extends, eq=False, repr=False)(cls)
    if cls._checks_arguments or not (checking and extends):
        return
    store_fields = cls.__init__

    @functools.wraps(store_fields)
    def store_and_check(self: Any, *args: object, **kwargs: object) -> None:
        store_fields(self, *args, **kwargs)
        for base in checking:  # the nearest whose arguments are its fields
            names = [field.name for field in dataclasses.fields(base)]
            if set(names) <= set(inspect.signature(base.__init__).parameters):
                base.__init__(self, **{name: vars(self).pop(name) for name in names})
                return

    cls.__init__ = store_and_check


def _brief(value: Any) -> str:
    if not hasattr(value, "dtype"):
        return repr(value)
    if value.size > 6 or isinstance(value, jax.core.Tracer):
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(str(value).split())
