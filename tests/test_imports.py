import ast

from support import ROOT

# What each part may import, besides itself and the small modules at the top of the package.
ALLOWED = {
    "cli": {"study", "cluster", "results", "estimators", "model"},
    "study": {"cluster", "results", "estimators", "sampling", "model"},
    "cluster": set(),
    "results": {"model"},
    "estimators": {"sampling", "model"},
    "sampling": set(),
    "model": set(),
    "fem": {"model"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    package = ROOT / "rarehpc"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(ALLOWED)
    wrong = [
        f"{path.relative_to(ROOT)} imports {name}"
        for part, allowed in ALLOWED.items()
        for path in (package / part).rglob("*.py")
        for name in imported(path)
        if name.startswith(("problems", *(f"rarehpc.{other}" for other in ALLOWED.keys() - allowed - {part})))
    ]
    assert not wrong


def test_problem_files_use_only_the_public_api():
    files = [*ROOT.glob("problems/*.py"), *ROOT.glob("examples/*/*.py")]
    assert {name for path in files for name in imported(path) if name.startswith("rarehpc")} == {
        "rarehpc",
        "rarehpc.fem",
    }
