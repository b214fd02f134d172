"""Each command's absl flags, made from the parameters that the library declares."""

import dataclasses
import difflib
import json
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import flags

import jaxra
from jaxra.cli.flagfiles import Argument, check_inputs_are_kept, expand
from jaxra.cli.options import SYNTAXES, Flags, FlagSpec, flags_of, flags_of_function
from jaxra.errors import InputError, warn
from jaxra.model.declarations import GROUPS
from jaxra.model.scenario import PRESETS, Scenario, preset_parameters
from jaxra.parameters import Spec, specs
from jaxra.protocols import BUILT_IN
from jaxra.protocols.mixed import mix
from jaxra.protocols.naming import protocol_class
from jaxra.results import storing
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol, carrying

_PRESET_PROTOCOLS = {
    "tr37868": "baseline",
    "cellfree": "bcf,cf_sucre",
    "irsa_frame": "irsa",
    "grant_free": "baseline",
}
_COMMON_IN_SCENARIO = (
    "preset", "num_ues", "num_pilots", "num_antennas", "max_attempts", "receiver", "min_sinr_db",
    "neighbours", "population",
)  # fmt: skip
_RARE = ("engine", "num_blocks", "warmup_blocks", "start", "target_relative_stderr", "scheduler", "method")
"""`--help` lists the common flags of the scenario, and a command's own unless they are rare."""


@dataclasses.dataclass(frozen=True)
class ParsedCall:
    """A parsed command line."""

    command: str
    keywords: dict[str, Any]
    """The arguments for the command's function, as far as they were given."""
    own: dict[str, Any]
    """The command's further flags, defaults included."""
    protocols: list[Protocol]
    scenario: Scenario
    given: frozenset[str]

    @property
    def protocol(self) -> Protocol:
        if len(self.protocols) != 1:
            raise InputError(f"protocol: {self.command} takes one protocol at a time")
        return self.protocols[0]

    def required(self, name: str) -> str:
        if not (value := (self.keywords | self.own).get(name)):
            raise InputError(f"--{name} is required")
        return str(value)


@dataclasses.dataclass(frozen=True)
class Command:
    summary: str
    run: Callable[[ParsedCall], int | None]
    """The function that does the work, and may return an exit status."""
    calls: str | None = None
    """The public function whose keyword arguments are its flags."""
    flags: Flags = dataclasses.field(default_factory=dict)
    """The flags that the command has beyond those arguments, or in the place of one."""
    protocols: str | None = None
    """The default of --protocol. None is for a command that takes neither protocols nor a scenario."""
    positional: str | None = None
    """The flag that a bare argument stands for."""
    examples: tuple[str, ...] = ()
    """What follows the command's name."""
    resumes: bool = False
    """Whether it goes on after an interruption, if it has an `out`."""
    in_folder: tuple[str, ...] = ()
    """Patterns of the files that it replaces, if its `out` is a folder."""


def usage(commands: Mapping[str, Command]) -> str:
    lines = ["Usage: jaxra COMMAND [--flag=value ...]", "", "Examples:"]
    lines += [f"  jaxra {name} {commands[name].examples[0]}" for name in ("simulate", "sweep", "reproduce")]
    lines += ["", "Commands:", *(f"  {name:<12}{command.summary}" for name, command in commands.items())]
    return "\n".join([*lines, "", "jaxra COMMAND --help lists its flags."])


def parse(name: str, command: Command, argv: Sequence[str]) -> ParsedCall | None:
    """The call, or None if the help was asked for and printed."""
    arguments = list(expand([Argument(text) for text in argv]))
    chosen = _chosen_protocols(command, arguments)
    classes = [each.cls for each in chosen]
    of_function = flags_of_function(getattr(jaxra, command.calls)) if command.calls else {}
    own_flags, scenario_flags = _flags_beside(classes, command, of_function)
    if asked := {each.text for each in arguments} & {"--help", "-h", "--helpshort", "--helpfull"}:
        sections = _all_sections if "--helpfull" in asked else _common_sections
        print(_help(name, command, sections(own_flags, scenario_flags, classes)))
        if "--helpfull" not in asked and classes:
            print(f"\njaxra {name} --helpfull lists the other flags, and those of every protocol.")
        return None

    # A user's protocol comes last, so that its meaning of a name is the one that counts.
    others = [cls for cls in BUILT_IN.values() if classes and cls not in classes]
    protocol_flags = {name: flag for cls in (*others, *classes) for name, flag in flags_of(cls).items()}
    given = _given(protocol_flags | own_flags | scenario_flags, arguments, command.positional)
    for parameter in sorted(given.keys() - own_flags.keys() - scenario_flags.keys()):
        if not any(parameter in specs(cls) for cls in classes):
            raise InputError(
                f"protocol {', '.join(cls.name for cls in classes)} has no parameter {parameter}"
            )
        if parameter in (*specs(Scenario), *of_function, *command.flags):
            warn(f"--{parameter} sets the protocol's parameter of that name, and not jaxra's own")
    values = {flag: given[flag] for flag in given.keys() & own_flags.keys()}
    check_inputs_are_kept(
        given,
        outputs=values.keys() & {"out", "plot"},
        flagfiles={argument.file for argument in arguments},
        in_folder=command.in_folder,
    )
    values |= {flag: SYNTAXES[flag].argument(flag, values[flag]) for flag in values.keys() & SYNTAXES.keys()}
    swept = values.get("over", {})
    if twice := given.keys() & swept.keys():
        raise InputError(f"{min(twice)} is both set by its flag and swept by --over")
    changes = {name: given[name] for name in scenario_flags if name in given}
    if changes.get("each_row_once") and "population" in swept:  # the scenario needs one to be whole
        changes.setdefault("population", swept["population"][0])
    return ParsedCall(
        command=name,
        keywords={flag: values[flag] for flag in values.keys() & of_function.keys() - command.flags.keys()},
        own={flag: values.get(flag, default) for flag, (_, default) in command.flags.items()},
        protocols=[each.build(given) for each in chosen],
        scenario=_scenario(changes, swept),
        given=frozenset(given),
    )


def _chosen_protocols(command: Command, arguments: Sequence[Argument]) -> "list[_Chosen]":
    if (default := command.protocols) is None:
        return []
    if "," in default:  # a preset has protocols of its own to compare
        default = _PRESET_PROTOCOLS.get(_early(arguments, ("preset",), ""), default)
    return [
        _chosen(item.strip()) for item in _early(arguments, ("protocol", "protocols"), default).split(",")
    ]


def _flags_beside(
    classes: Sequence[type[Protocol]], command: Command, of_function: Flags
) -> tuple[dict[str, FlagSpec], dict[str, FlagSpec]]:
    """The command's flags and the scenario's, less those whose names a protocol's parameter has."""
    own_flags = {**of_function, **command.flags}
    if command.protocols is None:
        return own_flags, {}
    help = "Names from jaxra protocols, FILE.py:Class or FILE.json, with commas, or two mixed as A+B. "
    own_flags = {"protocol": (Spec(help + "Also --protocols."), command.protocols)} | own_flags
    preset = Spec("A named scenario, which other flags change.", choices=tuple(PRESETS), kind=str)
    scenario_flags = {"preset": (preset, "acbpc"), **flags_of(Scenario)}
    taken = {name for cls in classes for name in specs(cls)} - {"protocol"}
    return (
        {name: flag for name, flag in own_flags.items() if name not in taken},
        {name: flag for name, flag in scenario_flags.items() if name not in (*taken, *own_flags)},
    )


def _scenario(changes: dict[str, object], swept: Iterable[str]) -> Scenario:
    """The preset with the flags' changes."""
    values = preset_parameters(str(changes.pop("preset", "acbpc")), changes, swept)
    return Scenario(**values, _named=frozenset(changes))


def _common_sections(
    own_flags: Flags, scenario_flags: Flags, classes: Sequence[type[Protocol]]
) -> dict[str, Flags]:
    """The flags of `--help`: those that most people use, and the parameters of the chosen protocols."""
    return {
        "Flags": {name: flag for name, flag in own_flags.items() if name not in _RARE},
        "Scenario": {name: scenario_flags[name] for name in _COMMON_IN_SCENARIO if name in scenario_flags},
        **{f"Protocol {cls.name}": flags_of(cls) for cls in classes},
    }


def _all_sections(
    own_flags: Flags, scenario_flags: Flags, classes: Sequence[type[Protocol]]
) -> dict[str, Flags]:
    """The flags of `--helpfull`. The scenario's stand in their groups, and a shared parameter stands once."""
    sections: dict[str, Flags] = {"Flags": own_flags}
    for group in (None, *GROUPS):
        title = "Scenario" if group is None else f"Scenario: {group.title[0].lower()}{group.title[1:]}"
        sections[title] = {name: flag for name, flag in scenario_flags.items() if flag[0].group == group}
    users: dict[tuple[str, Spec, str], list[type[Protocol]]] = {}
    for cls in dict.fromkeys([*BUILT_IN.values(), *classes] if classes else []):
        for name, (spec, default) in flags_of(cls).items():
            users.setdefault((name, spec, repr(default)), []).append(cls)
    for (name, _, _), sharing in users.items():
        title = f"Protocol {', '.join(cls.name for cls in sharing)}"
        sections[title] = {**sections.get(title, {}), **flags_of(sharing[0], name)}
    return sections


@dataclasses.dataclass(frozen=True)
class _Chosen:
    """An item of --protocol, with what its file sets."""

    cls: type[Protocol]
    parameters: dict[str, Any]
    scenario: Mapping[str, float]

    def build(self, given: Mapping[str, Any]) -> Protocol:
        values = {name: given[name] for name in specs(self.cls) if name in given}
        for name, default in fields.defaults(self.cls).items():
            if name in values and fields.holds_arrays(default):
                text = values[name]
                if getattr(default, "ndim", 0) == 1 and not text.lstrip().startswith("["):
                    text = f"[{text}]"
                try:
                    values[name] = fields.restored(name, json.loads(text), default)
                except json.JSONDecodeError:
                    raise InputError(f"{name} must be written as JSON, as in [0.5,1.5]") from None
        not_overruled = {name: value for name, value in self.scenario.items() if name not in given}
        return carrying(self.cls(**self.parameters | values), not_overruled)


def _chosen(item: str) -> _Chosen:
    sides = item.split("+")
    if len(sides) == 2 and any(each.lower().endswith(".json") for each in sides) and not Path(item).exists():
        first, other = map(_chosen, sides)
        protocol = mix(first.build({}), other.build({}))
    elif item.lower().endswith(".json"):
        protocol = storing.load_protocol(item)
    else:
        return _Chosen(protocol_class(item), {}, {})
    return _Chosen(type(protocol), protocol.to_dict(), protocol._tuned_with)


def _early(arguments: Sequence[Argument], names: tuple[str, ...], default: str) -> str:
    """A flag's value, looked up before parsing, since a user's protocol brings flags of its own."""
    for argument, following in zip(arguments, [*arguments[1:], Argument("")], strict=False):
        name, equals, value = argument.text.partition("=")
        if name.startswith("-") and name.lstrip("-") in names:
            default = value if equals else following.text
    return default


def _given(known: Flags, arguments: Sequence[Argument], positional: str | None) -> dict[str, Any]:
    """The checked values of the flags that were given."""
    parser = flags.FlagValues()
    sources = {}
    for name, (spec, default) in known.items():
        define: Any = flags.DEFINE_bool if spec.kind is bool else flags.DEFINE_string
        (flags.DEFINE_multi_string if default == () else define)(name, None, spec.help, flag_values=parser)
    if "protocol" in known:
        flags.DEFINE_alias("protocols", "protocol", flag_values=parser)
    for argument in arguments:
        sources[argument.text.lstrip("-").partition("=")[0]] = argument.where
    try:
        bare = parser(["jaxra", *(argument.text for argument in arguments)])[1:]
    except flags.UnrecognizedFlagError as error:
        hint = "".join(
            f"; did you mean --{close}?" for close in difflib.get_close_matches(error.flagname, known, 1)
        )
        raise InputError(f"{sources.get(error.flagname, '')}unknown flag --{error.flagname}{hint}") from None
    except flags.Error as error:
        raise InputError(" ".join(str(error).split())) from None
    if bare and positional is not None and parser[positional].value is None:
        parser[positional].value = bare.pop(0)
    if bare:
        raise InputError(f"unexpected argument {bare[0]!r}; flags are written --name=value")

    given = {}
    for name, (spec, _) in known.items():
        if (value := parser[name].value) is not None:
            try:
                given[name] = spec.check(name, value)
            except InputError as error:
                raise InputError(f"{sources.get(name, '')}{error}") from None
    return given


def _help(name: str, command: Command, groups: Mapping[str, Flags]) -> str:
    lines = [f"Usage: jaxra {name} [--flag=value ...] [--flagfile=FILE]", "", command.summary]
    if command.examples:
        lines += ["", "Examples:", *(f"  jaxra {name} {example}" for example in command.examples)]
    for title, group in ((title, group) for title, group in groups.items() if group):
        lines += ["", f"{title}:"]
        for flag, (spec, default) in group.items():
            shown = "" if default in (None, ()) else f"={default:{'g' if isinstance(default, float) else ''}}"
            choices = f" One of {', '.join(spec.choices)}." if spec.choices else ""
            start = f"  --{flag}{shown}  ".ljust(36)
            lines += textwrap.wrap(
                spec.help + choices, 110, initial_indent=start, subsequent_indent=" " * 36
            ) or [start]
    return "\n".join(lines)
