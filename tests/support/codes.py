"""Finds in the source every code that a caller can be given.

It looks at each place where an error, a warning or a flag is made, and follows the code back to
its literals. Where it cannot, it fails, so that no code goes unseen.
"""

import ast
import re
from collections import defaultdict
from itertools import product
from typing import NamedTuple

from app import errors as service_errors
from tests.support.data import ROOT

PACKAGES = ("app", "engine", "client/ibr_client")
# The word "code" means machine code there.
UNRELATED = "engine/numerics/"

# The classes that hold a code, with what `Code.kind` and `Code.status` then are. Their subclasses
# are found in the source.
CARRIERS = {
    "ServiceError": ("error", "500"),
    "EngineError": ("error", "422"),
    "JobError": ("error", "job"),
    "Ended": ("error", "job"),
    "Problem": ("error", "500"),
    "IBRError": ("error", "client"),
    "Notice": ("warning", None),
    "FitWarning": ("warning", None),
    "IBRWarning": ("warning", None),
    "Flag": ("flag", None),
}

# Where a code comes from a local variable: for that file, the functions that hold its literals.
# Every lower-case word among their strings counts as a code, unless it is in NOT_CODES.
HELD_IN_VARIABLES = {
    "app/predictions/outcome.py": ["_value_flag"],
    "app/tables/values/inference.py": ["_warn_of_conversions"],
    "app/web/problems.py": [],  # see `_answers_of_last_resort`
}
NOT_CODES = {
    *("row", "code", "message", "category", "learn"),
    *("before", "bound", "odd_sign", "suffix"),
}


class Code(NamedTuple):
    kind: str  # error, warning or flag
    name: str
    status: str | None = None  # of an error: an HTTP status, "job" or "client"


# The framework raises these two itself, and `app.web.problems` names them after their status.
OF_THE_FRAMEWORK = {Code("error", "not_found", "404"), Code("error", "method_not_allowed", "405")}


def source_files():
    """The text of each file, by its path."""
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def codes_in(files):
    source = _Source({path: text for path, text in files.items() if not path.startswith(UNRELATED)})
    carriers = _carriers(source)
    found = OF_THE_FRAMEWORK | set(_answers_of_last_resort(source))
    for node in source.nodes:
        _refuse_hidden_use(node, carriers)
        if made := _made_by(node, carriers):
            (kind, status), expression = made
            found |= {Code(kind, name, status) for name in source.values(expression)}
    names = {code.name for code in found}
    for node in source.nodes:
        if isinstance(node, ast.keyword) and node.arg == "code" and _is_text(node.value):
            assert node.value.value in names, f"{_place(node)}: what takes this code?"
    return found


class _Source:
    """Every node of the syntax trees. Each is given its `path` and its `parent`."""

    def __init__(self, files):
        self.nodes = []
        self.calls = defaultdict(list)
        for path, text in files.items():
            for node in ast.walk(ast.parse(text)):
                node.path = path
                for child in ast.iter_child_nodes(node):
                    child.parent = node
                self.nodes.append(node)
                if isinstance(node, ast.Call):
                    self.calls[_name(node.func)].append(node)

    def function(self, path, name):
        functions = (node for node in self.nodes if isinstance(node, ast.FunctionDef))
        (found,) = (node for node in functions if (node.path, node.name) == (path, name))
        return found

    def values(self, node):
        """The texts that an expression can have. A code that is only passed on adds none."""
        match node:
            case ast.Constant(value=str(text)):
                return {text}
            case ast.Attribute(attr="code") | ast.Subscript(slice=ast.Constant(value="code")):
                return set()
            case ast.IfExp():
                return self.values(node.body) | self.values(node.orelse)
            case ast.FormattedValue():
                return self.values(node.value)
            case ast.JoinedStr():
                if texts := {"".join(each) for each in product(*map(self.values, node.values))}:
                    return texts
            case ast.Name():
                function = _enclosing(node, ast.FunctionDef | ast.AsyncFunctionDef)
                if function and node.id in _parameters(function):
                    return self._passed(function, node.id)
                if node.path in HELD_IN_VARIABLES:
                    return self._words(node.path)
        raise AssertionError(f"{_place(node)}: cannot tell the code. Write it as a literal.")

    def _passed(self, function, parameter):
        if function.name == "__init__":
            return set()  # its class is a carrier, whose calls are followed anyway
        is_private = function.name.startswith("_")
        scope = function.path if is_private else function.path.partition("/")[0]
        calls = [call for call in self.calls[function.name] if call.path.startswith(scope)]
        assert calls, f"{_place(function)}: no call gives this function its code."
        position = _parameters(function).index(parameter)
        arguments = [_argument(call, parameter, position) for call in calls]
        assert all(arguments), f"{_place(function)}: a call does not name its code."
        return set().union(*map(self.values, arguments))

    def _words(self, path):
        functions = [self.function(path, name) for name in HELD_IN_VARIABLES[path]]
        texts = {node.value for each in functions for node in ast.walk(each) if _is_text(node)}
        return {text for text in texts if re.fullmatch("[a-z_]+", text)} - NOT_CODES


def _carriers(source):
    """CARRIERS and their subclasses, by name."""
    classes = [node for node in source.nodes if isinstance(node, ast.ClassDef)]
    carriers = dict(CARRIERS)
    while subclasses := {
        node.name: carriers[base]
        for node in classes
        for base in map(_name, node.bases)
        if base in carriers and node.name not in carriers
    }:
        for name, (kind, status) in subclasses.items():
            own_status = getattr(getattr(service_errors, name, None), "status", None)
            carriers[name] = (kind, str(own_status) if own_status else status)
    takes_code = dict.fromkeys(carriers, True)
    for node in classes:
        fields = [_name(each.target) for each in node.body if isinstance(each, ast.AnnAssign)]
        for method in node.body:
            if isinstance(method, ast.FunctionDef) and method.name == "__init__":
                fields += _parameters(method)
                takes_code[node.name] = "code" in _parameters(method)
        assert "code" not in fields or node.name in carriers, f"{_place(node)}: add it to CARRIERS."
    return {name: _Carrier(carriers[name], takes_code[name]) for name in carriers}


class _Carrier(NamedTuple):
    sort: tuple  # its kind and its status
    takes_code: bool  # if not, its `__init__` gives one to the parent's


def _made_by(node, carriers):
    """If the node makes something with a code: its kind and status, and the code's expression."""
    if isinstance(node, ast.Dict):
        entries = zip(node.keys, node.values, strict=True)
        fields = {key.value: value for key, value in entries if _is_text(key)}
        if "code" in fields:
            sort = CARRIERS["Flag" if "row" in fields else "IBRError"]
            return sort, fields["code"]
    if not isinstance(node, ast.Call):
        return None
    name = _name(node.func)
    if name == "__init__":
        carrier = carriers.get(_enclosing(node, ast.ClassDef).name)
        return (carrier.sort, node.args[0]) if carrier and not carrier.takes_code else None
    if name not in carriers or not carriers[name].takes_code:
        return None
    if name == "ServiceError" and node.path.startswith("app/cli/"):
        return None  # the command prints the message alone
    position = 1 if name.endswith("Warning") else 0  # a Python warning has its message first
    expression = _argument(node, "code", position)
    return expression and (carriers[name].sort, expression)


def _refuse_hidden_use(node, carriers):
    """Under another name, a carrier's calls would not be seen."""
    match node:
        case ast.alias(asname=str()):
            is_hidden = node.name in carriers and node.asname != node.name
        case ast.Assign():
            is_hidden = _name(node.value) in carriers
        case ast.Call(args=[first, *_]) if _name(node.func) == "partial":
            is_hidden = _name(first) in carriers
        case ast.Call():
            is_hidden = _name(node.func) == "HTTPException"
        case _:
            is_hidden = False
    assert not is_hidden, f"{_place(node)}: call one of our own classes, by its own name."


def _answers_of_last_resort(source):
    """What `app.web.problems` says of an exception that has no code."""
    for node in ast.walk(source.function("app/web/problems.py", "_describe")):
        match node:
            case ast.Return(ast.Tuple([ast.Constant(status), code, _])):
                yield from (Code("error", name, str(status)) for name in source.values(code))


def _argument(call, name, position):
    named = [keyword.value for keyword in call.keywords if keyword.arg == name]
    return next(iter(named or call.args[position:]), None)


def _parameters(function):
    arguments = [*function.args.posonlyargs, *function.args.args, *function.args.kwonlyargs]
    return [argument.arg for argument in arguments if argument.arg != "self"]


def _enclosing(node, kind):
    while node is not None and not isinstance(node, kind):
        node = getattr(node, "parent", None)
    return node


def _name(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def _is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _place(node):
    return f"{node.path}:{node.lineno}"
