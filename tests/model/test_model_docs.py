"""The code on the pages about models and jobs runs as it stands."""

import re
from importlib.util import find_spec

from rarehpc.cli.arguments import parse_changes
from rarehpc.study.job import load_job
from support import ROOT, write


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(text):
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.MULTILINE | re.DOTALL)


def test_the_page_on_models(folder, capsys):
    names = {}
    for language, title, code in blocks(page("models.md")):
        if title:
            write(title, code)
        elif language == "toml":
            assert load_job(write("job.toml", code)).cases
        elif "UMBridge" not in code or find_spec("umbridge"):
            exec(code, names)
    assert set(re.findall(r"status +(\S+)", capsys.readouterr().out)) == {"converged"}


def test_the_page_on_jobs(folder):
    first, short = (write(f"{number}.toml", code) for number, (_, _, code) in enumerate(blocks(page("jobs.md"))))
    assert f"= {len(load_job(first).cases)} cases" in page("jobs.md")
    assert [case.method.name for case in load_job(short).cases] == ["sus", "sis"]
    changes = re.findall(r'^\| `--set "?(.+?)"?`', page("jobs.md"), re.MULTILINE)
    assert changes
    for change in changes:
        if "dolfinx" not in change or find_spec("dolfinx"):
            job = ROOT / "examples/formula/job.toml" if "inputs" in change else first
            load_job(job, parse_changes([change]))
