"""The public interface of the jaxmag that is imported, as plain data.

With a release on the path, `python tests/interface.py > interface.json` records what it promised.
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import app

UNDOCUMENTED = {
    "any_field",
    "calculation",
    "electrons",
    "for_run",
    "initial_extra",
    "samples",
    "spline",
}


def arguments(function):
    """Each as `name`, `*keyword` or `...rest`, then `=default`.

    A default that is an object shows as its type.
    """
    found = []
    for p in inspect.signature(function).parameters.values():
        kind = {p.KEYWORD_ONLY: "*", p.VAR_POSITIONAL: "...", p.VAR_KEYWORD: "..."}.get(p.kind, "")
        plain = isinstance(p.default, int | float | str | slice | None)
        default = (
            ""
            if p.default is p.empty
            else f"={p.default!r}"
            if plain
            else f"={type(p.default).__name__}"
        )
        found += [kind + p.name + default] * (p.name != "self")
    return found


def interface():
    public = {name: getattr(jm, name) for name in jm.__all__}
    for name in jm.plot.__all__:
        public[f"plot.{name}"] = getattr(jm.plot, name)
    for function in (jm.normal_modes, jm.read_geometry, jm.simulate_to_file, jm.spectrum, jm.tune):
        public[f"{function.__name__}()"] = inspect.signature(
            function, eval_str=True
        ).return_annotation
    public["peaks()"] = sys.modules[jm.spectrum.__module__].Peaks
    public["heh_plus()"] = type(jm.heh_plus())
    public["load_surface()"] = type(
        jm.load_surface(Path(__file__).parent / "data/e07a9e0/spatial_surface.json")
    )

    calls, members, tuples = {}, {}, {}
    for name, value in public.items():
        if callable(value) and not name.endswith("()") and value is not jm.Status:
            calls[name] = arguments(value.__init__ if inspect.isclass(value) else value)
        if inspect.isclass(value) and value is not jm.Status:
            own = {*dir(value), *getattr(value, "__dataclass_fields__", ())} - {
                *dir(tuple),
                *dir(Exception),
            }
            own -= UNDOCUMENTED
            members[name] = sorted(member for member in own if not member.startswith("_"))
            methods = {member: getattr(value, member, None) for member in members[name]}
            calls |= {
                f"{name}.{key}": arguments(f) for key, f in methods.items() if inspect.isfunction(f)
            }
            if issubclass(value, tuple):
                tuples[name] = list(value._fields)
    flags = {
        f"{name} {flag if flag.startswith('-') else 'ARGUMENT'}": {
            "required": p.required,
            "repeats": p.multiple,
        }
        for name, command in typer.main.get_command(app).commands.items()
        for p in command.params
        for flag in p.opts
    }
    return {
        "names": list(jm.__all__),
        "calls": {name: " ".join(listed) for name, listed in calls.items()},
        "members": {name: " ".join(listed) for name, listed in members.items()},
        "tuples": {name: " ".join(listed) for name, listed in tuples.items()},
        "flags": {
            flag: " ".join(key for key, holds in kind.items() if holds)
            for flag, kind in flags.items()
        },
        "statuses": {status.name: status.value for status in jm.Status},
        "units": {
            name: value for name, value in vars(jm.units).items() if isinstance(value, float)
        },
        "schemes": {
            name: " ".join(map(repr, np.concatenate([scheme.a, scheme.b]).round(13).tolist()))
            for name, scheme in vars(jm.schemes).items()
            if isinstance(scheme, jm.Scheme)
        },
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(interface(), indent=1))
