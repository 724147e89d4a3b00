"""Users' functions and objects as arguments of compiled code.

`jit` knows such a thing by its hash. A dataclass has none, and that of a plain object or a function
stays the same when an attribute or a variable that it reads changes, so the code that was compiled
for the old value would run again. Here it is known by a digest of all that it holds, which is taken
anew whenever a model enters the package.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import sys
import types
import uuid
from collections import deque
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree

_VALUES = (type(None), bool, int, float, complex, str, bytes, range, np.generic)
# What these packages define holds no parameters that a user changes in place, but may hold caches
# that do change.
_LIBRARIES = {
    *sys.stdlib_module_names,
    "ase",
    "equinox",
    "jax",
    "jax_md",
    "jaxlib",
    "jaxmag",
    "numpy",
    "scipy",
}
_MAX_PARTS = 100_000  # anything larger is compiled anew at every call


def _is_users(module: object) -> bool:
    return module == "__main__" or str(module).partition(".")[0] not in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType, operation: str) -> tuple[str, ...]:
    """The names that `code` and the functions inside it use in an `operation`."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname == operation}
    inner = (
        _names(constant, operation)
        for constant in code.co_consts
        if isinstance(constant, types.CodeType)
    )
    return tuple(sorted(own.union(*inner)))


def _variables(function: types.FunctionType) -> Iterator[object]:
    """What a function reads besides its arguments."""
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents
    yield from (function.__defaults__, function.__kwdefaults__)
    code, scope = function.__code__, function.__globals__
    for value in [scope[name] for name in _names(code, "LOAD_GLOBAL") if name in scope]:
        yield value
        if isinstance(value, types.ModuleType) and _is_users(value.__name__):
            yield from (
                vars(value).get(name)
                for name in _names(code, "LOAD_ATTR") + _names(code, "LOAD_METHOD")
            )


def _attributes(thing: object) -> Iterator[object]:
    with contextlib.suppress(TypeError):  # no __dict__
        yield from [part for item in vars(thing).items() for part in item]
    for kind in type(thing).__mro__:
        for name, member in list(vars(kind).items()) if _is_users(kind.__module__) else ():
            if isinstance(member, types.MemberDescriptorType):  # a slot
                yield getattr(thing, name, None)
            elif name == "__call__" or not name.startswith(("__", "_abc_")):
                yield member


def _open(thing: object) -> tuple[object, list]:
    """What tells `thing` from others, and the parts that it holds."""
    kind = type(thing)
    if isinstance(thing, _VALUES):
        return (id(kind), repr(thing)), []
    if isinstance(thing, np.ndarray):
        if thing.dtype.hasobject:
            return thing.shape, list(thing.flat)
        return (thing.shape, str(thing.dtype), hashlib.blake2b(thing.tobytes()).digest()), []
    if isinstance(thing, tuple | list | set | frozenset | deque):
        return id(kind), [*thing, *_attributes(thing)]
    if isinstance(thing, dict):
        return id(kind), [*thing, *thing.values()]
    if isinstance(thing, types.MethodType):
        return "method", [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return "partial", [thing.func, thing.args, thing.keywords]
    if isinstance(thing, property):
        return "property", [thing.fget]
    if isinstance(thing, staticmethod | classmethod):
        return id(kind), [thing.__func__]
    if isinstance(thing, types.FunctionType):
        return id(thing), list(_variables(thing)) if _is_users(
            thing.__globals__.get("__name__")
        ) else []
    if kind is types.SimpleNamespace or (
        _is_users(kind.__module__) and not isinstance(thing, type)
    ):
        # A callback in compiled code goes on calling the object itself, so only a frozen one can
        # stand for its equal.
        frozen = dataclasses.is_dataclass(thing) and kind.__dataclass_params__.frozen  # type: ignore[attr-defined]
        return id(kind if frozen else thing), list(_attributes(thing))
    return id(thing), []


def _digest(root: object) -> tuple[bytes, list]:
    """A digest of `root`, and its parts, which must outlive the digest lest their addresses be used
    again.
    """
    digest, parts, seen = hashlib.blake2b(), [root], dict[int, int]()
    for thing in parts:
        if len(parts) > _MAX_PARTS:
            return uuid.uuid4().bytes, []
        if id(thing) in seen:
            digest.update(f"again {seen[id(thing)]};".encode())
            continue
        if not isinstance(thing, _VALUES):
            seen[id(thing)] = len(seen)
        mark, inner = _open(thing)
        digest.update(f"{mark!r} {len(inner)};".encode())
        parts += inner
    return digest.digest(), parts


@jax.tree_util.register_static
class Opaque:
    """A pytree without leaves that holds `content`, and equals another only if their contents were
    the same.
    """

    def __init__(self, content: object) -> None:
        self.content = content
        self._digest, self._parts = _digest(content)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        return self.content(*arguments, **keywords)  # type: ignore[operator]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple:
        return Opaque, (self.content,)

    def __repr__(self) -> str:
        return repr(self.content)


def _is_opaque(node: object) -> bool:
    return isinstance(node, Opaque)


def wrap_opaque(tree: PyTree) -> PyTree:
    """`tree` with each leaf that is neither an array nor a plain value in an `Opaque`."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, (jax.Array, np.ndarray, *_VALUES)) else Opaque(leaf),
        tree,
    )


def unwrap_opaque(tree: PyTree) -> PyTree:
    """The reverse of `wrap_opaque`."""
    return jax.tree.map(
        lambda node: node.content if _is_opaque(node) else node, tree, is_leaf=_is_opaque
    )


def with_fresh_digests(tree: PyTree) -> PyTree:
    """`tree` with its digests taken now."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_opaque)
    now = [Opaque(leaf.content) if _is_opaque(leaf) else leaf for leaf in leaves]
    unchanged = all(new is old or new == old for new, old in zip(now, leaves, strict=True))
    return tree if unchanged else jax.tree.unflatten(structure, now)
