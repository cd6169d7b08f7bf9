"""The options that give a step of srun its part of the job that this process runs in, and no more."""

import math
import os
import re
from collections import Counter
from dataclasses import dataclass

from rarehpc.cluster import slurm

# As in "gres:gpu:2" and "gres/gpu:a100=2". What a job has for each task, srun hands on by itself.
_REQUESTS = re.compile(r"\bTresPer(?:Node|Job|Socket)=(\S+)")
_REQUEST = re.compile(r"gres[:/](.+?)(?:[:=]\d+[kmgtp]?)?", re.IGNORECASE)
_NODES = re.compile(r"\bNodes=(\S+) CPU_IDs=(\S+) Mem=\S+ GRES=(\S*)")
# As in "gpu:a100:2(IDX:0-1)" and "disk(CNT:4096)".
_HELD = re.compile(r"([^,()]+?)(?::(\d+))?\((?:CNT:(\d+)|IDX:[^)]*)\)")


def step_options(tasks: int, cores: int) -> list[str]:
    """For `tasks` with `cores` each, which no other step gets."""
    most_nodes = min(tasks, int(os.environ.get("SLURM_JOB_NUM_NODES", tasks)))
    return [f"--nodes=1-{most_nodes}", f"--ntasks={tasks}", f"--cpus-per-task={cores}", "--exact", *_common_options()]


def _common_options() -> list[str]:
    # A job submitted with --export=NONE would hand that on, and its steps would find no program.
    options = ["--export=ALL"]
    if "SLURM_MEM_PER_CPU" not in os.environ:
        options.append("--mem=0")  # or the step takes all the memory of its node, and blocks the next
    return options


@dataclass(frozen=True)
class Node:
    name: str
    cpus: int
    resources: dict[str, int]  # the generic ones, such as GPUs, by the names under which the job asked for them


def nodes_with_resources() -> list[Node]:
    """Those of this job, or none if it asked for no generic resources."""
    shown = slurm.call("scontrol", "--all", "--details", "show", "job", os.environ["SLURM_JOB_ID"])
    shown = next((job for job in shown.split("\n\n") if job.startswith(f"JobId={os.environ['SLURM_JOB_ID']} ")), shown)
    requests = [_REQUEST.fullmatch(word) for listed in _REQUESTS.findall(shown) for word in listed.split(",")]
    names = [request[1] for request in requests if request]
    nodes = []
    for hosts, cpus, held in _NODES.findall(shown) if names else []:
        resources = {name: _amount(name, held) for name in names}
        nodes += [
            Node(host, _count(cpus), resources) for host in slurm.call("scontrol", "show", "hostnames", hosts).split()
        ]
    # One that is not used up, such as a feature of the node, is listed with no amount.
    counted = [name for name in names if any(node.resources[name] for node in nodes)]
    return [Node(node.name, node.cpus, {name: node.resources[name] for name in counted}) for node in nodes if counted]


def _amount(name: str, held: str) -> int:
    found = _HELD.findall(held)
    return sum(int(count or devices or 0) for kind, devices, count in found if f"{kind}:".startswith(f"{name}:"))


def _count(numbers: str) -> int:
    """Of a list such as 0-3,8."""
    spans = [span.split("-") for span in numbers.split(",")]
    return sum(int(span[-1]) - int(span[0]) + 1 for span in spans)


@dataclass(frozen=True)
class Steps:
    """`count` steps that run side by side. One that named no generic resources would take all, and block the others."""

    count: int
    tasks: int  # of each
    nodes: list[Node]

    @property
    def must_overlap(self) -> bool:
        """Whether they use a node's resources together, as there are too few to divide. SLURM cannot place such."""
        return 0 in self._shares().values() and (self.tasks == 1 or len(self.nodes) == 1)

    def options(self, cores: int, node: Node | None = None) -> list[str]:
        """Of one step. If they overlap, it runs on `node`."""
        if not self.must_overlap:
            shares = {name: max(share, 1) for name, share in self._shares().items()}
            return [*step_options(self.tasks, cores), *_gres_option(shares)]
        node = node or self.nodes[0]
        place = ["--nodes=1", f"--nodelist={node.name}", f"--ntasks={self.tasks}"]
        # Unbound, or each step would be bound to the same first cores.
        return [*place, "--overlap", "--whole", "--cpu-bind=none", *_common_options(), *_gres_option(node.resources)]

    def emptiest_node(self, taken: Counter[str]) -> Node:
        """`taken` counts the steps on each."""
        return min(self.nodes, key=lambda node: (taken[node.name] + 1) / node.cpus)

    def _shares(self) -> dict[str, int]:
        """The most of each resource that a step can take on a node while all of them still run; 0 if none."""
        return {name: self._share(name) for name in self.nodes[0].resources} if self.nodes else {}

    def _share(self, name: str) -> int:
        cpus = sum(node.cpus for node in self.nodes)
        room = [min(math.ceil(self.count * self.tasks * node.cpus / cpus), self.count) for node in self.nodes]
        amounts = [node.resources[name] for node in self.nodes]
        offers = [amount // steps for amount, most in zip(amounts, room, strict=True) for steps in range(1, most + 1)]
        # A step with one task needs a place on any node. One with several may come to each.
        return sorted(offers, reverse=True)[self.count - 1] if self.tasks == 1 else min(offers)


def _gres_option(amounts: dict[str, int]) -> list[str]:
    return ["--gres=" + ",".join(f"{name}:{amount}" for name, amount in amounts.items())] if amounts else []
