"""Which editions of a built-in problem's file compute the same g, so that an upgrade strands no study.

problems/editions/NAME.txt has a line for each g that the problem has had, with the digests of the files that gave it.
A file that a user has edited is in no line, and so equals only itself.
"""

from rarehpc.bundled import bundled


def known_editions(problem: str) -> list[list[str]]:
    path = bundled("problems/editions", ".txt").get(problem)
    return [] if path is None else [line.split() for line in path.read_text(encoding="utf-8").splitlines()]


def have_same_g(problem: str, digest: str, other: str) -> bool:
    return digest == other or any(digest in line and other in line for line in known_editions(problem))
