"""An immutable dataclass that is a pytree."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax

# The repr of a larger array shows its dtype and shape in place of its entries.
_MAX_SHOWN_ENTRIES = 6


def static() -> Any:
    """Mark a field as part of the tree's structure, and so of the compilation key."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Pytree:
    """Base of every public class.

    Rebuilding from leaves skips ``__init__`` and its checks, because JAX and optax also put
    gradients, batches and placeholders in the leaves.

    As on a named tuple, the underscore of `_unchecked` and `_replace` only keeps them out of a
    user's way. Any module of the package may call them.
    """

    def __init_subclass__(cls) -> None:
        _make_dataclass(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static_names = [field.name for field in fields if field.metadata.get("static")]
        child_names = [field.name for field in fields if field.name not in static_names]

        def flatten(self: "Pytree") -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children = [
                (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in child_names
            ]
            return children, tuple(getattr(self, name) for name in static_names)

        def unflatten(static_values: tuple[object, ...], children: Iterable[object]) -> "Pytree":
            values = dict(zip(static_names, static_values, strict=True))
            values.update(zip(child_names, children, strict=True))
            return cls._unchecked(**values)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        """Build an instance from all of its fields, without running ``__init__``."""
        self = object.__new__(cls)
        vars(self).update(fields)
        return self

    def _replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, without running ``__init__``."""
        return self._unchecked(**(vars(self) | changes))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_describe(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def _make_dataclass(cls: Any) -> None:
    """Make `cls` a dataclass, without losing the checks of a handwritten ``__init__``.

    A generated ``__init__`` only stores the fields. So there are four cases:

    - The class has its own ``__init__``, and keeps it.
    - No base has a handwritten one, and the class gets the generated one.
    - A base has one and the class adds nothing, so it inherits that.
    - A base has one and the class adds fields or a ``__post_init__``. It gets the generated one,
      followed by that of the nearest base whose arguments are its fields.
    """
    cls._checks_arguments = "__init__" in vars(cls)
    checking_bases = [base for base in cls.__mro__ if vars(base).get("_checks_arguments")]
    extends = bool(inspect.get_annotations(cls)) or hasattr(cls, "__post_init__")
    dataclasses.dataclass(init=not checking_bases or extends, eq=False, repr=False)(cls)
    if cls._checks_arguments or not checking_bases or not extends:
        return
    store_fields = cls.__init__

    @functools.wraps(store_fields)
    def store_and_check(self: Any, *args: object, **kwargs: object) -> None:
        store_fields(self, *args, **kwargs)
        for base in checking_bases:
            names = [field.name for field in dataclasses.fields(base)]
            if set(names) <= set(inspect.signature(base.__init__).parameters):
                # The fields are taken out first, as each may be set only once.
                arguments = {name: vars(self).pop(name) for name in names}
                base.__init__(self, **arguments)
                return

    cls.__init__ = store_and_check


def _describe(value: Any) -> str:
    """Describe a field's value on one short line."""
    if not hasattr(value, "dtype"):
        return repr(value)
    if value.size > _MAX_SHOWN_ENTRIES or isinstance(value, jax.core.Tracer):
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(str(value).split())
