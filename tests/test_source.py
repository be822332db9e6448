"""Rules for the source as a whole, which no linter checks."""

import ast
import re
import string
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import csms
from csms.common import errors
from csms.common.messages import catalogue

ROOT = Path(csms.__file__).parent
# These take a code and its values.
CODED = {"Message", "PeerUnavailable", *(name for name, each in vars(errors).items() if isinstance(each, type))}


@pytest.fixture(scope="module")
def nodes():
    return [(file, node) for file in ROOT.rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def placeholders(wording):
    fields = [field for template in wording.values() for _, field, _, _ in string.Formatter().parse(template) if field]
    return {re.split(r"[.\[]", field)[0] for field in fields} | ({"count"} if "one" in wording else set())


def alternatives(node):
    return [*alternatives(node.body), *alternatives(node.orelse)] if isinstance(node, ast.IfExp) else [node]


def test_no_class_name_is_used_twice(nodes):
    assert repeated(node.name for _, node in nodes if isinstance(node, ast.ClassDef)) == []


def test_no_code_has_two_wordings():
    assert repeated(code for file in ROOT.rglob("messages.toml") for code in tomllib.loads(file.read_text())) == []


def test_every_wording_is_used(nodes):
    texts = [node.value for _, node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    texts += [file.read_text() for file in (ROOT.parent / "migrations").glob("*.sql")]
    in_sql = {code for text in texts for code in re.findall(r"'([a-z-]+)'", text)}
    assert catalogue().keys() - {*texts} - in_sql == set()


def test_every_message_has_a_code_with_a_wording_and_the_values_for_it(nodes):
    calls = [(file, node) for file, node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) in CODED]
    faults = []
    for file, call in calls:
        given = {keyword.arg for keyword in call.keywords}
        for code in alternatives(call.args[0]):
            if isinstance(code, ast.JoinedStr | ast.BinOp):
                faults.append(f"{file}:{call.lineno}: a sentence, not a code")
            elif isinstance(code, ast.Constant) and code.value not in catalogue():
                faults.append(f"{file}:{call.lineno}: {code.value} has no wording")
            elif isinstance(code, ast.Constant) and None not in given and placeholders(catalogue()[code.value]) - given:
                faults.append(f"{file}:{call.lineno}: {code.value} lacks a value")
    assert len(calls) > 500
    assert faults == []
