"""Compile for a Tesla T4 that is not there, and read from XLA's output what a program would launch."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxsos._xla import platform

# An open loop is one whose length the compiler does not know. A named scope of this form labels each.
LABEL = "open_loop_{}"

_CARD = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15_843_721_216,
    "memory_bandwidth": 320_000_000_000,
    "l2_cache_size": 4 * 2**20,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_core": 64 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}
# The L4 is only compiled for.
CARDS = {
    "Tesla T4": _CARD,
    "NVIDIA L4": _CARD
    | {
        "core_count": 58,
        "fpus_per_core": 128,
        "clock_rate_ghz": 2.04,
        "device_memory_size": 23_580_639_232,
        "memory_bandwidth": 300_000_000_000,
        "l2_cache_size": 48 * 2**20,
        "shared_memory_per_core": 100 * 2**10,
        "shared_memory_per_block_optin": 99 * 2**10,
        "threads_per_core_limit": 1536,
        "cuda_compute_capability": "{ major: 8 minor: 9 }",
    },
}
# These only name buffers. Any other instruction outside a fusion is a kernel, a library call or a copy.
_BOOKKEEPING = {"after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}


class Instruction(NamedTuple):
    opcode: str
    text: str

    def callee(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([\w.-]+)", self.text)[0]


def _description(card: str) -> str:
    return (
        f'platform_name: "CUDA" device_description_str: "{card}" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 7 } "
        "gpu_device_info { " + " ".join(f"{name}: {value}" for name, value in CARDS[card].items()) + " }"
    )


def compiled_text(function: Callable[..., Any], *inputs: Any) -> str:
    """JAX 0.7 compiles without a card, but does not give the text."""
    return compiled(function, *inputs).as_text()


def compiled(function: Callable[..., Any], *inputs: Any, card: str = "Tesla T4") -> Any:
    """With the options of an eager `minimize`, of which release 0.2.0 had none."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_description(card), topology="1x1x1"
    )
    on_card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card),
        jax.eval_shape(lambda *a: a, *inputs),
    )
    # For a newer card XLA would time several kernels for each product, which needs the card.
    options = {} if card == "Tesla T4" else {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    if hasattr(platform, "accelerator_options"):
        options |= platform.accelerator_options(topology.devices[0])
    return jax.jit(function).lower(*shapes).compile(options)


def _computations(text: str) -> dict[str, list[Instruction]]:
    """By name. The program's entry is "ENTRY"."""
    found: dict[str, list[Instruction]] = {}
    body: list[Instruction] = []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY)? ?%([\w.-]+) \(.*\{$", line):
            body = found[header[1] or header[2]] = []
        elif assignment := re.match(r"  (?:ROOT )?%[\w.-]+ = .*?[\])}] ([a-z][\w-]*)\(", line):
            body.append(Instruction(assignment[1], line))
        elif body and line.startswith((" ", "\t", "}", '"')) and line != "}":
            body[-1] = body[-1]._replace(text=body[-1].text + line)
    return found


def launches(text: str, passes: Mapping[int, int]) -> Counter[str]:
    """The "kernels" and "waits" of a whole program, given the passes of each open loop by its label.

    The host waits for the test of an open loop, and of a branch. A branch counts as its costliest side.
    """
    computations = _computations(text)
    one_pass: dict[int, list[Counter[str]]] = defaultdict(list)

    def cost(name: str) -> Counter[str]:
        """Without the passes of its open loops, which go to `one_pass`."""
        total: Counter[str] = Counter()
        for instruction in computations[name]:
            if instruction.opcode == "while":
                total += loop(instruction)
            elif instruction.opcode == "conditional":
                sides = re.findall(r"%([\w.-]+)", instruction.text.partition("computation")[2])
                total += max(map(cost, sides), key=lambda side: side["kernels"], default=Counter())
                total["waits"] += 1
            elif instruction.opcode == "call":
                total += cost(instruction.callee("to_apply"))
            elif instruction.opcode not in _BOOKKEEPING:
                total["kernels"] += 1
        return total

    def loop(instruction: Instruction) -> Counter[str]:
        body = cost(instruction.callee("body"))
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', instruction.text):
            return Counter({kind: int(known[1]) * number for kind, number in body.items()})
        labels = re.findall(LABEL.format(r"(\d+)") + r"\)*/while\"", instruction.text)
        if not labels:
            raise ValueError(f"an open loop has no label, so cannot be counted: {instruction.text[-300:]}")
        test = cost(instruction.callee("condition")) + Counter(waits=1)
        one_pass[int(labels[-1])].append(body + test)
        return test

    total = cost("ENTRY")
    for label, copies in one_pass.items():
        for kind in ("kernels", "waits"):
            total[kind] += passes.get(label, 0) * max(copy[kind] for copy in copies)
    return total
