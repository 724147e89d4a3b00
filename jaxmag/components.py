"""The positions, momenta or forces of two atoms as six separate numbers.

Under `vmap` an array of shape (2, 3) becomes (runs, 2, 3), whose components lie interleaved in
memory. Gathering and scattering them then costs as much as the arithmetic of the paper's model. Six
separate numbers become six contiguous arrays (runs,), on which the processor works in whole
vectors.

So the time loop of a planar diatomic carries `Components`. Models and propagators still hand arrays
to each other: where an array is put together only to be taken apart again, XLA leaves out both.
"""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

T = TypeVar("T")

_SHAPE = (2, 3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Components:
    """Stands for an array (2, 3) in sums, and in products with a number or a column (2, 1)."""

    atoms: tuple  # for each atom, the tuple (x, y, z)

    __array_ufunc__ = None  # so that a NumPy number leaves its product with this to `__rmul__`

    @classmethod
    def of(cls, vectors: "Vectors | Components") -> "Components":
        """`vectors` taken apart, unless they are so already."""
        if isinstance(vectors, Components):
            return vectors
        atoms = [tuple(jnp.unstack(atom)) for atom in jnp.unstack(vectors)]
        return cls(tuple(atoms))

    def array(self) -> Float[Array, "2 3"]:
        return jnp.stack([jnp.stack(atom) for atom in self.atoms])

    def __add__(self, other: "Vectors | Components") -> "Components":
        return jax.tree.map(jnp.add, self, Components.of(other))

    def __sub__(self, other: "Vectors | Components") -> "Components":
        return jax.tree.map(jnp.subtract, self, Components.of(other))

    def __mul__(self, factor: ArrayLike) -> "Components":
        is_number = jnp.ndim(factor) == 0
        atom_factors = [factor, factor] if is_number else jnp.unstack(jnp.reshape(factor, 2))
        scaled_atoms = []
        for atom_factor, atom in zip(atom_factors, self.atoms, strict=True):
            scaled_atoms.append(tuple(atom_factor * component for component in atom))
        return Components(tuple(scaled_atoms))

    __radd__ = __add__
    __rmul__ = __mul__


if TYPE_CHECKING:  # formulas are written for arrays, and `Components` stand in for them
    Vectors: TypeAlias = Float[Array, "atoms 3"]
else:
    Vectors = Float[Array, "atoms 3"] | Components


def taken_apart(tree: T) -> T:
    """`tree`, with `Components` in place of each real array of shape (2, 3)."""

    def convert(leaf: Array) -> Array | Components:
        fits = jnp.shape(leaf) == _SHAPE and jnp.issubdtype(leaf.dtype, jnp.floating)
        return Components.of(leaf) if fits else leaf

    return jax.tree.map(convert, tree)


def put_together(tree: T) -> T:
    """`tree`, with an array in place of each `Components`. It may be a single one itself."""

    def is_components(node: object) -> bool:
        return isinstance(node, Components)

    return jax.tree.map(
        lambda node: node.array() if is_components(node) else node, tree, is_leaf=is_components
    )


def in_form_of(template: Vectors, vectors: Vectors | Components) -> Vectors:
    """`vectors` as `Components` if `template` has that form, and else as an array."""
    if isinstance(template, Components):
        return cast(Vectors, Components.of(vectors))
    return cast(Vectors, put_together(vectors))


def in_loop_form(tree: T, in_components: bool) -> T:
    """A `tree` of arrays in the form that a loop carries. `put_together` undoes it."""
    return taken_apart(tree) if in_components else tree
