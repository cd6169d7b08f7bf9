"""What two texts of a problem file have in common, found without running either."""

import ast

_TAKE_G = {"Problem", "Level"}  # as their first argument
_SOLVER_KEYWORDS = {"g", "gradient", "parse"}


def differ_only_in_g(old: str, new: str) -> bool:
    """Comments, docstrings and layout do not count."""
    try:
        return _without_g(old) == _without_g(new)
    except (SyntaxError, ValueError):
        return False


def written_values(source: str, keyword: str) -> set[str] | None:
    """The texts that calls give for a keyword. None if one is not written out, or the name occurs in another way."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return None
    values = [node.value for node in nodes if isinstance(node, ast.keyword) and node.arg == keyword]
    is_a_key = any(isinstance(node, ast.Constant) and node.value == keyword for node in nodes)
    written = {value.value for value in values if isinstance(value, ast.Constant) and isinstance(value.value, str)}
    return None if is_a_key or not all(isinstance(value, ast.Constant) for value in values) else written


def makes_calls_for_effect(source: bytes) -> bool:
    """Whether a file, or its function `problem`, has a statement such as `ops.node(1, 0.0)` or `build_model()`."""
    try:
        statements = ast.parse(source).body
    except (SyntaxError, ValueError):
        return True
    while statements:
        node = statements.pop()
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            return True
        if isinstance(node, ast.For | ast.With) or (isinstance(node, ast.FunctionDef) and node.name == "problem"):
            statements += node.body
    return False


def _without_g(source: str) -> str:
    tree = ast.parse(source)
    nodes = list(ast.walk(tree))
    given = [argument for node in nodes if isinstance(node, ast.Call) for argument in _solver_arguments(node)]
    # A function that is also used elsewhere may compute an input.
    used_elsewhere = {node.id for node in nodes if isinstance(node, ast.Name) and node not in given}
    names = {node.id for node in given if isinstance(node, ast.Name)} - used_elsewhere
    for node in nodes:
        if isinstance(node, ast.Lambda) and node in given:
            node.args, node.body = ast.arguments([], [], None, [], [], None, []), ast.Constant(None)
        elif isinstance(node, ast.FunctionDef) and node.name in names:
            node.args, node.body = ast.arguments([], [], None, [], [], None, []), []
        elif isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return ast.dump(tree)


def _solver_arguments(call: ast.Call) -> list[ast.expr]:
    name = call.func.attr if isinstance(call.func, ast.Attribute) else getattr(call.func, "id", "")
    if name not in (*_TAKE_G, "ExternalProgram", "UMBridge"):
        return []
    by_name = [keyword.value for keyword in call.keywords if keyword.arg in _SOLVER_KEYWORDS]
    return [*call.args[:1], *by_name]
