import ast

from support import ROOT

# From the top down. A folder may import only those below it, and the small modules at the top of the package.
LAYERS = [
    *("cli", "analyses", "study", "engine", "job", "report", "plots", "results", "store", "cluster"),
    *("estimators", "surrogates", "sampling", "fem", "model", "connectors", "inputs"),
]
SELF_CONTAINED = {"cluster", "sampling", "store"}  # they import no other folder at all
ONLY_FOR_PROBLEM_FILES = {"fem"}


def forbidden_to(part):
    if part in SELF_CONTAINED:
        return set(LAYERS) - {part}
    return (set(LAYERS[: LAYERS.index(part)]) | ONLY_FOR_PROBLEM_FILES) - {part}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    package = ROOT / "rarehpc"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    wrong = [
        f"{path.relative_to(ROOT)} imports {name}"
        for part in LAYERS
        for path in (package / part).rglob("*.py")
        for name in imported(path)
        if name.startswith(("problems", *(f"rarehpc.{other}" for other in forbidden_to(part))))
    ]
    assert not wrong


def test_the_parts_of_the_estimators_import_only_those_below_them():
    parts = ["methods", "questions", "active_learning", "importance"]
    wrong = [
        f"{path.relative_to(ROOT)} imports {name}"
        for place, part in enumerate(parts)
        for path in (ROOT / "rarehpc/estimators" / part).glob("*.py")
        for name in imported(path)
        if name.startswith(tuple(f"rarehpc.estimators.{above}" for above in parts[:place]))
    ]
    assert not wrong


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (ROOT / "rarehpc" / folder).is_dir()} == {"problems", "released"}
    assert {folder.parts[0] for folder in folders} >= set(LAYERS)


def test_problem_files_use_only_the_public_api():
    files = [*ROOT.glob("problems/*.py"), *ROOT.glob("examples/*/*.py")]
    assert {name for path in files for name in imported(path) if name.startswith("rarehpc")} == {
        "rarehpc",
        "rarehpc.fem",
    }
