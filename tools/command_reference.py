"""Writes docs/commands.md from the commands' own definitions: `python -m tools.command_reference`."""

import inspect
import re
from enum import EnumType
from pathlib import Path
from typing import get_args, get_type_hints

from typer.main import get_command

from evenbid_service.cli.app import app

PAGE = Path(__file__).resolve().parents[1] / "docs/commands.md"
INTRODUCTION = """\
<!-- Written by `python -m tools.command_reference`. Edit the help in service/evenbid_service/cli/. -->
# Commands

```sh
evenbid --help
evenbid plan --help
```

This page has the same text as `--help`. When a command refuses its input, it prints `error:` and the cause,
and exits with status 2. [JSON keys](json.md) lists what `--json` prints.
"""


def commands(group, name="evenbid"):
    """Each command that can be run, with its full name."""
    for word, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} {word}")
        else:
            yield f"{name} {word}", command


def as_markdown(help_text):
    """Help is plain text. Flags become code, and what Markdown would read as markup is escaped."""
    parts = re.split(r"(`[^`]*`|(?<!\w)--[a-z][a-z-]*)", help_text.replace("\\[", "["))
    parts[::2] = [re.sub(r"([<*|])", r"\\\1", text) for text in parts[::2]]
    parts[1::2] = [f"`{code.strip('`')}`" for code in parts[1::2]]
    return "".join(parts)


def is_argument(parameter):
    return parameter.param_type_name == "argument"


def spelling(parameter):
    value = (parameter.metavar or parameter.name.upper()).replace("|", "\\|")
    if is_argument(parameter):
        return value
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"


def default(parameter):
    value = parameter.default
    if parameter.required:
        return "required"
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if value is None or value is False or value == "" or not parameter.show_default:
        return ""
    return f"`{getattr(value, 'value', value)}`"


def choices(hint):
    """The values of any enumeration in a type hint. They are read there, as Typer's own classes change."""
    if isinstance(hint, EnumType):
        return [member.value for member in hint]
    return [value for part in get_args(hint) for value in choices(part)]


def meaning(parameter, hint):
    text = as_markdown(" ".join((parameter.help or "").split()))
    if values := choices(hint):
        text += " One of " + ", ".join(f"`{value}`" for value in values) + "."
    if parameter.envvar:
        text += f" Also read from `{parameter.envvar}`."
    return text.strip()


def section(name, command):
    parameters = [parameter for parameter in command.params if not parameter.hidden]
    usage = " ".join([name, *(spelling(parameter) for parameter in parameters if is_argument(parameter))])
    lines = [f"## {name}", "", f"`{usage} [OPTIONS]`", "", as_markdown(inspect.cleandoc(command.help)), ""]
    lines += ["| Argument or option | Default | Meaning |", "|---|---|---|"]
    hints = get_type_hints(inspect.unwrap(command.callback))
    for each in parameters:
        lines.append(f"| `{spelling(each)}` | {default(each)} | {meaning(each, hints[each.name])} |")
    return "\n".join(lines) + "\n"


def page():
    found = dict(commands(get_command(app)))
    index = ["| Command | Purpose |", "|---|---|"]
    for name, command in found.items():
        summary = " ".join(command.help.split("\n\n")[0].split())
        index.append(f"| [`{name}`](#{name.replace(' ', '-')}) | {as_markdown(summary)} |")
    sections = [section(name, command) for name, command in found.items()]
    return "\n".join([INTRODUCTION, "\n".join(index) + "\n", *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
