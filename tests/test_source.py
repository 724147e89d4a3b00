"""The source says what it means: declared types, declared members, and docstrings that leave
nothing out.
"""

import ast
import dataclasses
import inspect
import re
import typing

import jaxmag as jm
from tests.support import ROOT

SOURCES = {
    str(path.relative_to(ROOT / "jaxmag")): path for path in sorted((ROOT / "jaxmag").rglob("*.py"))
}
ADAPTERS = ("models/adapter.py", "compiler/opaque.py")  # where a user's plain object enters


def public():
    found = {name: getattr(jm, name) for name in jm.__all__}
    found |= {f"plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__}
    return {name: value for name, value in found.items() if callable(value)}


def methods():
    """The public methods of the exported classes, each where it is first declared."""
    return {
        f"{name}.{key}": method
        for name, owner in public().items()
        if inspect.isclass(owner)
        for key, member in vars(owner).items()
        if inspect.isfunction(method := getattr(member, "method", member))
        if not key.startswith("_") and not any(hasattr(base, key) for base in owner.__mro__[1:])
    }


def arguments(value):
    # which users do not make
    if inspect.isabstract(value) or value in (jm.Status, jm.Snapshot, jm.FittedSurface):
        return []
    names = inspect.signature(
        value.__init__ if dataclasses.is_dataclass(value) else value
    ).parameters
    return [name for name in names if name != "self"]


def test_docstrings_explain_every_argument_and_the_result():
    gaps = {}
    for name, value in (public() | methods()).items():
        text = value.__doc__ or ""
        # A short method may name its arguments in a sentence.
        entry = r"^\s+\*{{0,2}}{0}:" + (r"|`{0}\b" if name in methods() else "")
        missing = [
            word
            for word in arguments(value)
            if not re.search(entry.format(word), text, re.MULTILINE)
        ]
        returns = (
            name in public()
            and not inspect.isclass(value)
            and inspect.signature(value).return_annotation
        )
        missing += ["the result"] * (
            returns not in (False, None, "None") and "Returns:" not in text
        )
        if missing or not text:
            gaps[name] = missing
    assert not gaps, str(gaps)


def classes_in(annotation):
    yield from [annotation] * inspect.isclass(annotation)
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def test_result_types_are_exported():
    hidden = {
        (name, result.__name__)
        for name, value in (public() | methods()).items()
        if not inspect.isclass(value)
        for result in classes_in(inspect.signature(value).return_annotation)
        if result.__module__.startswith("jaxmag.") and result not in public().values()
    }
    assert not hidden, str(hidden)


def places(offends, excused=()):
    return [
        f"{name}:{node.lineno}"
        for name, path in SOURCES.items()
        if name not in excused
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if offends(node)
    ]


def is_any(node):
    return isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in ("Any", "typing.Any")


def is_probe(node):
    if isinstance(node, ast.FunctionDef):
        return node.name in ("__getattr__", "__getattribute__")
    return isinstance(node, ast.Call) and (ast.unparse(node.func), len(node.args)) in (
        ("hasattr", 2),
        ("getattr", 3),
    )


def test_no_type_is_any():
    assert not (found := places(is_any)), " ".join(found)


def test_no_object_is_asked_what_it_has():
    assert not (found := places(is_probe, ADAPTERS)), " ".join(found)
