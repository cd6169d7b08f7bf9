"""The options of sbatch, whichever way they are spelt."""

import re

_CLUSTER = re.compile(r"""[ \t](?:--clusters?[= \t]+|-M[ \t]*)["']?([^\s"']+)""")
_ALIASES = {
    "-A": "--account",
    "-C": "--constraint",
    "-G": "--gpus",
    "-J": "--job-name",
    "-M": "--clusters",
    "-N": "--nodes",
    "-c": "--cpus-per-task",
    "-k": "--no-kill",
    "-n": "--ntasks",
    "-p": "--partition",
    "-q": "--qos",
    "-t": "--time",
}
_RIVALS = (  # sbatch takes only one of each
    {"--mem", "--mem-per-cpu", "--mem-per-gpu"},
    {"--requeue", "--no-requeue"},
    {"--threads-per-core", "--hint"},
    {"--exclusive", "--oversubscribe"},
)


def flag_of(directive: str) -> str:
    flag = directive.replace("=", " ").split()[0]
    if flag == "--cluster":
        return "--clusters"
    return flag if flag.startswith("--") else _ALIASES.get(flag[:2], flag[:2])


def flags_in(script: str) -> set[str]:
    lines = [line.split()[1:] for line in script.splitlines() if line.startswith("#SBATCH ")]
    return {flag_of(word) for words in lines for word in words if word.startswith("-")}


def cluster_in(script: str) -> str:
    """The last one that the script's directives name, if any."""
    directives = [line.partition(" #")[0] for line in script.splitlines() if line.startswith("#SBATCH ")]
    return ["", *_CLUSTER.findall("\n".join(directives))][-1]


def rivals_of(flag: str) -> set[str]:
    return {other for rivals in _RIVALS if flag in rivals for other in rivals} - {flag}
