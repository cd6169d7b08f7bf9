"""Runs the code of the README and the tutorial, and puts its output into those pages and its pictures here."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

HERE = Path(__file__).resolve().parent
PAGES = [HERE.parents[1] / "README.md", HERE.parent / "tutorial.md"]
STEP = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?```", re.DOTALL)


def main() -> None:
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.bbox"] = "tight"
    names: dict[str, object] = {}

    def with_output(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step[2], names)
        return f"{step[1]}{printed.getvalue()}```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(HERE.parents[1] / "examples/calculix", folder, dirs_exist_ok=True)
        for page in PAGES:
            page.write_text(STEP.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, HERE)


if __name__ == "__main__":
    main()
