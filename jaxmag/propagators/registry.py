"""The one list of the library's propagators, by the names that files and the command line use.

A new kick is a file with a subclass of `AbstractSplitting`, and its line in `KICKS`. It can then be
saved, loaded, and named in every command. Its constructor takes the scheme first, and each of its
other fields as a keyword, whose value JSON can hold.
"""

import dataclasses
import pkgutil


def _by_name(*paths: str) -> dict[str, type]:
    """The classes at these `paths`, each "module:Class" within this package."""
    kinds = [pkgutil.resolve_name(f"jaxmag.propagators.{path}") for path in paths]
    return {kind.__name__: kind for kind in kinds}


# These supply `kick` and nothing else. So they all begin a run alike, and take any scheme.
KICKS = _by_name(
    "taj:TAJ",
    "exp:EXP",
    "exact_kick:ExactKick",
    "field_free:FieldFree",
)

# With those that have a step of their own. A thermostat wraps a propagator, and is not listed.
PROPAGATORS = _by_name("acm:ACM") | KICKS | _by_name("filtered:FilteredVerlet")

# What any of them holds beside its scheme, with the declared type.
SETTINGS = {
    field.name: field.type
    for kind in PROPAGATORS.values()
    for field in dataclasses.fields(kind)
    if field.name != "scheme"
}


def is_listed(propagator: object) -> bool:
    """Whether this is one of `PROPAGATORS`. A user's subclass of one is not."""
    return type(propagator) in PROPAGATORS.values()


def is_listed_kick(propagator: object) -> bool:
    """Whether this is one of `KICKS`. A user's subclass of one is not."""
    return type(propagator) in KICKS.values()
