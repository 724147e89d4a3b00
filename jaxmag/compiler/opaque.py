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

_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, range, np.generic)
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
_MAX_PARTS = 100_000  # chosen: anything larger is compiled anew at every call


def _is_users(module_name: object) -> bool:
    """Whether a module is the user's own, and not one of the `_LIBRARIES`."""
    package = str(module_name).partition(".")[0]
    return module_name == "__main__" or package not in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names_used(code: types.CodeType, opname: str) -> tuple[str, ...]:
    """The names that `code` and the functions inside it use in one kind of bytecode instruction."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == opname}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names.update(_names_used(constant, opname))
    return tuple(sorted(names))


def _variables(function: types.FunctionType) -> Iterator[object]:
    """What a function reads besides its arguments: closure, defaults, attributes and globals.

    Of a module of the user's own, it may also read any attribute that its code names.
    """
    code = function.__code__
    values = [function.__defaults__, function.__kwdefaults__, *vars(function).values()]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    for name in _names_used(code, "LOAD_GLOBAL"):
        if name in function.__globals__:  # and so no built-in
            values.append(function.__globals__[name])
    for name in _names_used(code, "IMPORT_NAME"):
        values.append(sys.modules.get(name))

    attribute_names = [
        name
        for opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
        for name in _names_used(code, opname)
    ]
    opened_modules = set()
    for value in values:  # which grow meanwhile, so that `package.module.name` is reached
        yield value
        is_users_module = isinstance(value, types.ModuleType) and _is_users(value.__name__)
        if is_users_module and id(value) not in opened_modules:
            opened_modules.add(id(value))
            values += [vars(value).get(name) for name in attribute_names]


def _class_members(kind: type) -> Iterator[tuple[str, object]]:
    """What the user's classes among `kind` and its bases define, by name."""
    for base in kind.__mro__:
        if not _is_users(base.__module__):
            continue
        for name, member in list(vars(base).items()):
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                yield name, member


def _attributes(thing: object) -> Iterator[object]:
    """The names and values of an object's attributes, and what its user's classes define."""
    with contextlib.suppress(TypeError):  # no __dict__
        for name_and_value in list(vars(thing).items()):
            yield from name_and_value
    for name, member in _class_members(type(thing)):
        is_slot = isinstance(member, types.MemberDescriptorType)
        yield getattr(thing, name, None) if is_slot else member


def _label_and_parts(thing: object) -> tuple[object, list]:
    """A label that tells `thing` from others with equal parts, and the parts that it holds.

    What is not looked into has its address as its label, so a change inside it goes unseen. Such
    are JAX arrays, which cannot change, and what the `_LIBRARIES` define. A user's module is
    read through the functions that name it, by `_variables`.
    """
    kind = type(thing)
    if isinstance(thing, _PLAIN_TYPES):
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
        is_users_function = _is_users(thing.__globals__.get("__name__"))
        return id(thing), list(_variables(thing)) if is_users_function else []
    if isinstance(thing, type):
        return id(thing), [member for _, member in _class_members(thing)]

    if _is_users(kind.__module__) or kind is types.SimpleNamespace:
        # A callback in compiled code goes on calling the object itself, so only a frozen one can
        # stand for its equal.
        frozen = dataclasses.is_dataclass(thing) and kind.__dataclass_params__.frozen  # type: ignore[attr-defined]
        return id(kind if frozen else thing), list(_attributes(thing))
    return id(thing), []


def _digest(root: object) -> tuple[bytes, list]:
    """A digest of `root` and of all that it holds, by a breadth-first search; and those parts.

    The parts must outlive the digest, since it holds their addresses, which could be used again.
    """
    digest = hashlib.blake2b()
    queue = [root]
    visit_numbers: dict[int, int] = {}  # by address, so that a cycle ends
    for thing in queue:  # which grows meanwhile
        if len(queue) > _MAX_PARTS:
            return uuid.uuid4().bytes, []
        if id(thing) in visit_numbers:
            digest.update(f"again {visit_numbers[id(thing)]};".encode())
            continue
        if not isinstance(thing, _PLAIN_TYPES):
            visit_numbers[id(thing)] = len(visit_numbers)
        label, parts = _label_and_parts(thing)
        digest.update(f"{label!r} {len(parts)};".encode())
        queue += parts
    return digest.digest(), queue


@jax.tree_util.register_static
class Opaque:
    """A pytree without leaves that holds `content`.

    It equals another only if their contents were the same when the two were made.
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

    def wrap(leaf: object) -> object:
        return leaf if isinstance(leaf, (jax.Array, np.ndarray, *_PLAIN_TYPES)) else Opaque(leaf)

    return jax.tree.map(wrap, tree)


def unwrap_opaque(tree: PyTree) -> PyTree:
    """The reverse of `wrap_opaque`."""
    return jax.tree.map(
        lambda node: node.content if _is_opaque(node) else node, tree, is_leaf=_is_opaque
    )


def with_fresh_digests(tree: PyTree) -> PyTree:
    """`tree` with its digests taken now. If none has changed, it is the same object."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_opaque)
    fresh = [Opaque(leaf.content) if _is_opaque(leaf) else leaf for leaf in leaves]
    unchanged = all(new is old or new == old for new, old in zip(fresh, leaves, strict=True))
    return tree if unchanged else jax.tree.unflatten(structure, fresh)
