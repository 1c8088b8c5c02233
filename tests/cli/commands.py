"""Runs the command in this process."""

import json

from typer.testing import CliRunner

from swarmbid.cli.main import app


def run(*arguments, stdin=None, env=None):
    """A crash is raised, so that it cannot pass for an exit code."""
    return CliRunner().invoke(app, list(map(str, arguments)), input=stdin, env=env, catch_exceptions=False)


def as_stream(objects):
    return "\n".join(map(json.dumps, objects))


def plan(*objects, options=()):
    return run("plan", "-f", "-", *options, stdin=as_stream(objects))


def planned(*objects, options=()):
    """The apps of the JSON result."""
    result = plan(*objects, options=("-o", "json", *options))
    assert result.exit_code in (0, 1), result.stderr
    return json.loads(result.stdout)["apps"]


def homes(outcome):
    """The capacity of each microservice, from a planned app or an app's status."""
    return {each["microservice"]: each["capacity"] for each in outcome.get("allocation", ())}
