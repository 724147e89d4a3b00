"""What every command does to its words before they are parsed.

It takes --field for --fields and the other way round, and `30 T` for `30T`.
"""

import itertools
import os
from typing import TYPE_CHECKING

from typer.core import TyperCommand, TyperOption

from jaxmag import field_units
from jaxmag.cli import parse
from jaxmag.io.geometry import catalogue
from jaxmag.io.geometry.record import atomic_number

if TYPE_CHECKING:
    from typer import Context

_FIELD_FLAGS = ("--field", "--fields")
# The kind of quantity that follows each flag.
_KINDS = {
    **dict.fromkeys(_FIELD_FLAGS, "field"),
    **dict.fromkeys(
        ("--dt", "--dt-per-step", "--dt-per-stage", "--duration", "--thermostat"), "time"
    ),
    **dict.fromkeys(("--bond-lengths", "--tolerance"), "length"),
    "--temperature": "temperature",
}
_MOST_RUNS = 10_000  # fields of a grid that become a repeated --field


class Command(TyperCommand):
    """A command that takes --field and --fields alike, and quantities with spaces in them."""

    def parse_args(self, ctx: "Context", args: list[str]) -> list[str]:  # type: ignore[override]
        words = self._with_quantities_joined(args)
        for option in self._options():
            if set(option.opts) & set(_FIELD_FLAGS):
                words = self._with_own_field_flag(words, option)
        return super().parse_args(ctx, words)

    def _options(self) -> list[TyperOption]:
        return [parameter for parameter in self.params if isinstance(parameter, TyperOption)]

    def _value_counts(self) -> dict[str, int]:
        """How many words follow each flag."""
        counts = dict.fromkeys(_FIELD_FLAGS, 1)
        for option in self._options():
            counts |= dict.fromkeys(option.opts, 0 if option.is_flag else option.nargs)
        return counts

    def _grouped(self, words: list[str]) -> list[list[str]]:
        """Each flag with its values, and each other word by itself.

        `--field=30T` becomes two words.
        """
        counts = self._value_counts()
        groups = []
        remaining = iter(words)
        for word in remaining:
            flag, equals, value = word.partition("=")
            if word == "--":
                groups.append([word, *remaining])
            elif equals and flag in _KINDS:
                groups.append([flag, value])
            else:
                groups.append([word, *itertools.islice(remaining, counts.get(word, 0))])
        return groups

    def _with_quantities_joined(self, words: list[str]) -> list[str]:
        """The words, with the pieces of `--fields 0, 30 T` joined as quotes would keep them."""
        groups = self._grouped(words)
        arguments = [group[0] for group in groups if not group[0].startswith("-")]
        takes_atoms = any(
            parameter.name == "atoms" and parameter.nargs == -1 for parameter in self.params
        )
        # as in `tabulate --field 0.1 T H`, where T is tritium
        if takes_atoms and _are_two_atoms(arguments):
            return words

        joined: list[list[str]] = []
        for group in groups:
            if joined and _continues(joined[-1], group):
                joined[-1][1] += f" {group[0]}"
            else:
                joined.append(group)
        return list(itertools.chain.from_iterable(joined))

    def _with_own_field_flag(self, words: list[str], option: TyperOption) -> list[str]:
        """The words, with the spelling that the command declares in place of the other.

        Three numbers are a vector after --field and three strengths after --fields, so renaming is
        not always enough.
        """
        own_flag = option.opts[0]
        groups = self._grouped(words)
        field_groups = [group for group in groups if group[0] in _FIELD_FLAGS]
        rewritten = []
        for group in groups:
            if group[0] not in _FIELD_FLAGS or group[0] in option.opts:
                rewritten += group
            elif len(field_groups) > 1 and not option.multiple:
                advice = ", as a list such as 0,30T" if own_flag == "--fields" else ""
                raise ValueError(f"give {own_flag} once{advice}")
            elif own_flag == "--fields" or len(group) == 1:
                rewritten += [own_flag, *group[1:]]
            else:
                for strength in _strengths(group[1], several=option.multiple):
                    rewritten += [own_flag, strength]
        return rewritten


def _continues(previous: list[str], group: list[str]) -> bool:
    """Whether `previous` is a flag with a quantity, and `group` one word with more of it."""
    if len(previous) != 2 or previous[0] not in _KINDS or len(group) != 1:
        return False
    word = group[0]
    is_second_unit = word[:1].isalpha() and previous[1][-1:].isalpha()
    return (
        not is_second_unit
        and not os.path.isfile(word)
        and parse.is_part_of_quantities(word, _KINDS[previous[0]])
    )


def _are_two_atoms(words: list[str]) -> bool:
    """Whether the words are two atoms, of which neither is a molecule's name such as CO."""
    if len(words) != 2 or not all(map(atomic_number, words)):
        return False
    molecules = [catalogue.find(word) for word in words]
    return all(molecule is None or molecule.atom_count == 1 for molecule in molecules)


def _strengths(text: str, several: bool) -> list[str]:
    """The value of --fields as values of --field, one for each strength."""
    strengths = parse.grid("--fields", text, "field")
    if len(strengths) == 1:
        return [text]
    if not several:
        raise ValueError(
            f"this command takes one field, but --fields {text} gives several. A vector follows "
            "--field"
        )
    if len(strengths) > _MOST_RUNS:
        raise ValueError(
            f"--fields takes at most {_MOST_RUNS:,} fields here, got {len(strengths):,}"
        )

    unit = field_units.named(parse.unit_of(text))
    suffix = unit.name if parse.has_field_unit(text) else ""
    return [f"{strength / unit.size:.15g}{suffix}" for strength in strengths]
