"""Prints the public interface of the installed swarmbid as JSON schemas. Each version runs it itself."""

import enum
import importlib
import inspect
import json
import pkgutil
import re
from importlib.metadata import distribution

import typer
from prometheus_client.metrics import MetricWrapperBase
from pydantic import BaseModel

import swarmbid


def modules(prefix):
    names = (found.name for found in pkgutil.walk_packages(swarmbid.__path__, "swarmbid."))
    return [importlib.import_module(name) for name in names if name.startswith(prefix)]


def function(value):
    parameters = inspect.signature(value).parameters.values()
    return {
        "type": "function",
        "properties": {
            each.name: {"const": "keyword" if each.kind is each.KEYWORD_ONLY else position}
            | ({} if each.default is each.empty else {"default": repr(each.default)})
            for position, each in enumerate(parameters)
        },
        "required": [each.name for each in parameters if each.default is each.empty],
    }


def class_(value):
    members = {name: member for name, member in vars(value).items() if not name.startswith("_")}
    properties = {name: function(m) if inspect.isfunction(m) else {} for name, m in members.items()}
    fields = value.model_fields if issubclass(value, BaseModel) else {}
    properties |= {name: {"const": field.alias} for name, field in fields.items()}
    properties |= {member.name: {} for member in value} if issubclass(value, enum.Enum) else {}
    required = [name for name, field in fields.items() if field.is_required()]
    return {"type": "class", "properties": properties, "required": required}


def api():
    described = {}
    for module in modules("swarmbid.api."):
        source = inspect.getsource(module)
        properties = {}
        for name, value in vars(module).items():
            is_defined_here = any(f"\n{start}" in source for start in (f"{name} = ", f"{name}: "))
            if name.startswith("_"):
                continue
            if is_defined_here:
                properties[name] = {"const": value} if module.__name__ == "swarmbid.api.names" else {}
            elif getattr(value, "__module__", None) == module.__name__:
                properties[name] = class_(value) if inspect.isclass(value) else function(value)
        described[module.__name__] = {"properties": properties}
    for script in distribution("swarmbid").entry_points:
        described[script.name] = function(script.load()) | {"const": script.value}
    return {"properties": described}


def option(parameter, context):
    usage, _ = parameter.get_help_record(context)
    choices = re.search(r"<(.*\|.*)>", usage)
    schema = {
        "type": "switch" if getattr(parameter, "is_flag", False) else "value",
        "default": parameter.default,
        "minimum": parameter.min,
        "maximum": parameter.max,
        "enum": choices and choices[1].split("|"),
        "properties": {f"${parameter.envvar}": {}} if parameter.envvar else {},
    }
    return {key: value for key, value in schema.items() if value is not None}


def command(value):
    context = typer.Context(value)
    names = value.list_commands(context) if hasattr(value, "list_commands") else ()
    return {
        "properties": {flag: option(each, context) for each in value.params for flag in each.opts}
        | {name: command(value.get_command(context, name)) for name in names},
        "required": [each.opts[0] for each in value.params if each.required],
    }


def metrics():
    described = {}
    for module in modules("swarmbid."):
        for metric in vars(module).values():
            if isinstance(metric, MetricWrapperBase):
                (family,) = metric.describe()
                described[family.name] = {
                    "type": family.type,
                    "properties": {label: {} for label in metric._labelnames},
                }
    return {"properties": described}


if __name__ == "__main__":
    flags = command(typer.main.get_command(importlib.import_module("swarmbid.cli.main").app))
    print(json.dumps({"api": api(), "flags": flags, "metrics": metrics()}, default=str))
