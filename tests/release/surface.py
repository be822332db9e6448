"""What programs may rely on, as lines of fact under each command, route and name.

`python -m tests.release.surface` adds what is new to the snapshot, and refuses if anything in it has been broken.
"""

import inspect
import sys
from pathlib import Path

import click
from pydantic import BaseModel

import ispcp
from chargepoint_sim.cli import commands as simulator
from csms.admin_modules import OPERATIONS
from csms.cli.main import root
from csms.web.openapi import build_document

SNAPSHOT = Path(__file__).with_name("fixtures") / "surface.txt"

# A fact that begins so breaks a program by being new. Any other does by being gone.
DEMAND = "needs "


def surface():
    return {**_commands(root(), "csms"), **_commands(simulator, "chargepoint-sim"), **_routes(), **_library()}


def breaks(before, after):
    found = [f"{subject} is gone" for subject in before.keys() - after.keys()]
    for subject in before.keys() & after.keys():
        old, new = before[subject], after[subject]
        found += [f"{subject} no longer {fact}" for fact in old - new if not fact.startswith(DEMAND)]
        found += [f"{subject} now {fact}" for fact in new - old if fact.startswith(DEMAND) and _was_there(fact, old)]
    return sorted(found)


def _was_there(demand, old):
    """A field that is needed only within a new, optional one breaks nothing."""
    parent = demand.removeprefix(DEMAND).rpartition(".")[0].removesuffix("[]")
    return not parent or any(fact.startswith(f"takes {parent}") for fact in old)


def _commands(command, words):
    if isinstance(command, click.Group):
        context, found = click.Context(command), {}
        for name in command.list_commands(context):
            found |= _commands(command.get_command(context, name), f"{words} {name}")
        return found
    facts, places = set(), iter(range(1, 100))
    for parameter in command.params:
        if isinstance(parameter, click.Argument):
            names, shape = [f"argument {next(places)}"], f"as {parameter.name}"
        else:
            names, shape = parameter.opts + parameter.secondary_opts, "alone" if parameter.is_flag else "with a value"
        facts |= {f"takes {name} {shape}" for name in names}
        facts |= {f"takes {names[0]} = {choice}" for choice in getattr(parameter.type, "choices", ())}
        facts |= {f"takes {names[0]} many times"} if parameter.multiple else set()
        facts |= {DEMAND + names[0]} if parameter.required else set()
    return {words: facts}


def _routes():
    api, found = build_document(OPERATIONS), {}
    for path, methods in api["paths"].items():
        for method, operation in methods.items():
            facts = found[f"{method.upper()} {path}"] = set()
            for each in operation.get("parameters", []):
                facts |= _takes(each["schema"], api, each["name"])
                facts |= {DEMAND + each["name"]} if each.get("required") else set()
            for content in operation.get("requestBody", {}).get("content", {}).values():
                facts |= _takes(content.get("schema", {}), api)
            for status, response in operation["responses"].items():
                for media_type, content in response.get("content", {}).items() if status < "400" else ():
                    facts |= {f"gives {status} {media_type}", *_gives(content.get("schema", {}), api)}
    return found


def _library():
    found = {f"ispcp {name}": _takes(schema, schema) | _gives(schema, schema) for name, schema in _messages()}
    for name in ispcp.__all__:
        member = getattr(ispcp, name)
        found[f"ispcp.{name}"] = _parameters(member) if callable(member) else set()
        for attribute, value in vars(member).items() if inspect.isclass(member) else ():
            if not attribute.startswith(("_", "model_")):
                is_method = inspect.isfunction(getattr(value, "__func__", value))
                found[f"ispcp.{name}.{attribute}"] = _parameters(getattr(member, attribute)) if is_method else set()
    return found


def _messages():
    return sorted(ispcp.json_schemas().items())


def _parameters(function):
    if inspect.isclass(function) and not issubclass(function, BaseModel | tuple):
        function = function.__init__
    facts = set()
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts.add(f"takes {each.name}" + ("" if each.kind is each.KEYWORD_ONLY else f" in place {place}"))
            facts |= {DEMAND + each.name} if each.default is each.empty else set()
    return facts


def _fields(schema, whole, path):
    """Each place in a value, with each shape that it may have there."""
    if "$ref" in schema:
        target = whole
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from _fields(target, whole, path)
    elif shapes := schema.get("anyOf") or schema.get("oneOf"):
        for shape in shapes:
            yield from _fields(shape, whole, path)
    else:
        yield path, schema
        for name, inner in schema.get("properties", {}).items():
            yield from _fields(inner, whole, f"{path}.{name}".lstrip("."))
        if isinstance(schema.get("items"), dict):
            yield from _fields(schema["items"], whole, f"{path}[]")


def _takes(schema, whole, name=""):
    facts = set()
    for path, shape in _fields(schema, whole, name):
        facts |= {f"{DEMAND}{f'{path}.{field}'.lstrip('.')}" for field in shape.get("required", [])}
        if path and shape.get("type") != "null":
            facts |= {f"takes {path} = {value}" for value in shape.get("enum", [])}
            facts.add(f"takes {path} as {shape.get('type', 'anything')}")
    return facts


def _gives(schema, whole):
    types = {}
    for path, shape in _fields(schema, whole, ""):
        types.setdefault(path or "itself", set()).add(str(shape.get("type", "anything")))
    return {f"gives {path} as {' or '.join(sorted(kinds))}" for path, kinds in types.items()}


def read_snapshot():
    found = {}
    for line in SNAPSHOT.read_text().splitlines() if SNAPSHOT.exists() else []:
        subject, _, facts = line.partition(":\t")
        found[subject] = set(filter(None, facts.split("; ")))
    return found


if __name__ == "__main__":
    present = surface()
    if broken := breaks(read_snapshot(), present):
        sys.exit("\n".join(["A release has offered what this change breaks:", *broken]))
    SNAPSHOT.write_text("".join(f"{name}:\t{'; '.join(sorted(facts))}\n" for name, facts in sorted(present.items())))
