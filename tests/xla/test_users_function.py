"""A search gives the values that JAX gives for the user's function, whichever path it takes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from quick_compile import once
from support import count_compilations

import jaxsos
from jaxsos._xla import compat, cpu_kernel
from jaxsos._xla.platform import tunes_cpu
from jaxsos._xla.tracing import capture, signature, tape

DIM = 40
BOX = [(-2, 2)] * DIM
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(DIM, DIM)) / DIM**0.5
INDEX = jnp.array([3, -1, 3, 45, -50, 0])  # Repeated, from the end, and out of range on both sides.
EDGES = np.resize([0.0, -0.0, np.inf, -np.inf, np.nan, 1e-30, 1e7, 1.0], DIM)


def edgy(x):
    return x * EDGES.astype(x.dtype)


def updated(method, mode):
    return lambda x: getattr(x.at[INDEX[1:] if method == "set" else INDEX], method)(
        1 + x[: 6 - (method == "set")] ** 2, mode=mode
    )


def product(dtype, **options):
    return lambda x: jnp.matmul(MATRIX.astype(dtype), x.astype(dtype), **options)


@jax.custom_vjp
def halved(x):
    return x / 2


halved.defvjp(lambda x: (x / 2, None), lambda _, g: (g / 2,))

# Each takes the point, and gives an array.
OPERATIONS = {
    **{
        f"{method}, {mode}": updated(method, mode)
        for method in ("set", "add", "multiply", "min", "max")
        for mode in ("drop", "clip")
    },
    "apply": lambda x: x.at[0].apply(jnp.exp),
    "apply to several": lambda x: x.at[jnp.array([1, 5])].apply(jnp.cos),
    "power": lambda x: (1 + x**2).at[2].power(1.5),
    "rows set": lambda x: x.reshape(8, 5).at[1::3, 1:].set(x[0]),
    "segment_sum": lambda x: jax.ops.segment_sum(x, jnp.arange(DIM) % 7 - 1, 5),
    "bincount": lambda x: jnp.bincount((x > 0) + 2 * (x > 1), x, length=4),
    "gather, fill": lambda x: x.at[INDEX].get(mode="fill", fill_value=7.0),
    "gather, clip": lambda x: x.at[INDEX].get(mode="clip"),
    "gather, wrap": lambda x: jnp.take(x, INDEX, mode="wrap"),
    "dynamic slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [50], [3]), [x.argmax()]),
    "sort": lambda x: jnp.sort(edgy(x)),
    "sort, descending": lambda x: jnp.argsort(jnp.round(x), descending=True),
    "sort, two keys": lambda x: lax.sort((jnp.round(edgy(x)), x), num_keys=2)[1],
    "sort, integers": lambda x: jnp.sort((100 * x).astype("int32").astype("uint8")),
    "sort, complex": lambda x: jnp.sort(jnp.round(x) + 1j * x[::-1]).imag,
    "top_k": lambda x: lax.top_k(x, 5)[1],
    "median": jnp.median,
    "searchsorted": lambda x: jnp.searchsorted(jnp.linspace(-2, 2, 9), x),
    "interp": lambda x: jnp.interp(x, jnp.linspace(-1, 1, 5), x[:5]),
    "sin": lambda x: jnp.sin(1e3 * x),
    "cos of large angles": lambda x: jnp.cos(2.0**40 * x),
    "sin of edges": lambda x: jnp.sin(edgy(x).at[6::8].set(0.0)),
    "sign of sin(-0)": lambda x: 1 / jnp.sin(jnp.where(x > 0, 0.0, -0.0)),
    "complex cos": lambda x: jnp.cos(x + 1j).real,
    "tan and atan2": lambda x: jnp.arctan2(jnp.tan(x), edgy(x)),
    "sum": jnp.sum,
    "sum of edges": lambda x: edgy(x).reshape(5, 8).sum(0),
    "sum over two axes": lambda x: jnp.outer(x, x).reshape(8, 5, DIM).sum((0, 2)),
    "sum of nothing": lambda x: x[:0].sum(),
    "sum of integers": lambda x: (100 * x).astype("int8").sum(dtype="int8"),
    "sum of flags": lambda x: (x > 0).sum(),
    "max with NaN": lambda x: jnp.stack([jnp.nanmax(edgy(x)), edgy(x).max(), jnp.outer(x, x).min()]),
    "prod and var": lambda x: jnp.stack([x[:5].prod(), x.var(), jax.nn.logsumexp(x)]),
    "cumulative": lambda x: jnp.cumsum(x) + lax.cummax(x, reverse=True),
    "reduce": lambda x: lax.reduce(x, x.dtype.type(0), lambda a, b: jnp.maximum(abs(a), abs(b)), [0]),
    "window": lambda x: lax.reduce_window(x, -np.inf, lax.max, [3], [2], "SAME"),
    "product": lambda x: MATRIX.astype(x.dtype) @ x,
    "product of edges": lambda x: jnp.eye(DIM, dtype=x.dtype)[:2, :3] @ edgy(x)[:3],
    "product in float32": product("float32", precision="highest"),
    "product that widens": lambda x: product("float32", preferred_element_type=x.dtype)(x),
    "product of integers": lambda x: jnp.arange(DIM, dtype="int32") @ (5 * x).astype("int32"),
    "product of complex": product("complex64"),
    "einsum": lambda x: jnp.einsum("bij,bjk->kib", x.reshape(2, 4, 5), x.reshape(2, 5, 4)),
    "convolve": lambda x: jnp.convolve(x, x[:4], "same"),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(3 + x[:6]) + x[:36].reshape(6, 6) / 9, x[:6]),
    "eigvalsh": lambda x: jnp.linalg.eigvalsh(jnp.outer(x[:4], x[4:8])),
    "fft": lambda x: jnp.fft.rfft(x),
    "rounding": lambda x: x.astype("bfloat16").astype(x.dtype) + lax.reduce_precision(x, 5, 3),
    "remainders": lambda x: x % -0.7 + jnp.fmod(x, 0.3) + (9 * x).astype("int32") // -2,
    "powers": lambda x: abs(x) ** 0.3 + x**3 + 2.0**x + jnp.nan_to_num(x**0.5),
    "times zero": lambda x: 0.0 * edgy(x),
    "bits": lambda x: lax.population_count(lax.bitcast_convert_type(x.astype("float32"), "int32") >> 20),
    "pads": lambda x: jnp.pad(x, (2, 1), "reflect")[::-3],
    "scan": lambda x: lax.scan(lambda c, v: (0.5 * c + v, c), x[0], x, reverse=True, unroll=3)[1],
    "while": lambda x: lax.while_loop(lambda y: jnp.abs(y).max() > 0.3, lambda y: 0.7 * y, x),
    "fori": lambda x: lax.fori_loop(1, 5, lambda k, y: y.at[k].add(y[k - 1]), x),
    "switch": lambda x: lax.switch((4 * x[0]).astype("int32"), [jnp.sin, jnp.square, lambda y: y + 1.5], x),
    "associative_scan": lambda x: lax.associative_scan(jnp.add, x),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.sort(x)[:9] * x[INDEX[:3]].sum())),
    "custom rules": lambda x: jax.checkpoint(halved)(jax.nn.softplus(x)),
    "random": lambda x: jax.random.permutation(jax.random.key(1), x),
}
# One operation that a kernel cannot hold turns off the rewriting of all the others. These hold none.
REWRITTEN = [
    *("sin", "cos of large angles", "sign of sin(-0)", "sum", "sum of edges", "sum over two axes"),
    *("sum of nothing", "product", "product of edges", "einsum", "times zero"),
]
# Release 0.2.0 took the first two for a `set`.
SCATTERS = ["apply", "apply to several", "rows set"]
GROUPS = [*np.array_split(RNG.permutation(list(OPERATIONS)), 6), REWRITTEN, SCATTERS]


def as_number(array):
    """One number in which every element counts, a NaN and each infinity in its own way."""
    flat = jnp.ravel(array.real + array.imag if jnp.iscomplexobj(array) else array).astype(float)
    finite = jnp.nan_to_num(flat, nan=3.0, posinf=5.0, neginf=-7.0)
    return jnp.sum(jnp.sign(finite) * jnp.log1p(jnp.abs(finite)) * np.linspace(1, 2, flat.size))


def total(names, x):
    return sum(as_number(OPERATIONS[name](x)) for name in names)


@pytest.mark.skipif(not tunes_cpu(), reason="nothing is rewritten on this JAX, or with this setting")
def test_the_operations_that_should_be_rewritten_leave_a_search_one_kernel():
    batch = jax.make_jaxpr(jax.vmap(partial(total, REWRITTEN)))(np.zeros((50, DIM)))
    assert cpu_kernel._fits(batch)


@pytest.mark.slow
@pytest.mark.parametrize("group", range(len(GROUPS)))
@pytest.mark.optimised
def test_the_value_of_a_result_is_what_jax_gives_at_its_point(group):
    objective = partial(total, GROUPS[group])
    dtype = np.float32 if group % 3 == 2 else np.float64
    box = jaxsos.Bounds(np.full(DIM, -2, dtype), np.full(DIM, 2, dtype))

    def search():
        return jaxsos.minimize(objective, box, key=group, method="de", max_evals=150, runs=4)

    result = jax.jit(search)() if group % 2 else search()
    expected = once(lambda points: lax.map(objective, points), result.x)
    exact = dtype == np.float64 and not any(
        "float32" in n or "complex" in n or "widens" in n for n in GROUPS[group]
    )
    np.testing.assert_allclose(
        result.fun, expected, rtol=0, atol=1e-8 if exact else 2e-3, err_msg=str(GROUPS[group])
    )


def refuse(*arguments, **options):
    raise AttributeError("as if a later JAX had changed")


FAULTS = {
    "JAXSOS_REWRITE=0": lambda patch: patch.setenv("JAXSOS_REWRITE", "0"),
    "a later JAX": lambda patch: patch.setattr(compat, "VERSION", (0, 99)),
    "no tape": lambda patch: patch.setattr(capture, "record", refuse),
    "no replay": lambda patch: patch.setattr(tape._Step, "run", refuse),
    "no signature": lambda patch: patch.setattr(signature.Signer, "operation", refuse),
    "no rewriting": lambda patch: patch.setattr(cpu_kernel, "rewritten", refuse),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_the_ordinary_path_is_right_and_never_out_of_date(fault, monkeypatch):
    FAULTS[fault](monkeypatch)
    size = 1 + list(FAULTS).index(fault)  # So that nothing compiled for another fault serves.

    def solve(array, number):
        def bowl(x):
            return jnp.sum(lax.fori_loop(0, 2, lambda _, y: y - (array + number) / 2, x[:1]) ** 2)

        return jaxsos.minimize(bowl, [(-5, 5)] * size, key=0, method=jaxsos.de(pop_size=8), max_evals=800).x[
            0
        ]

    for array, number in ((1.0, 0.5), (1.0, 2.0), (-3.0, 2.0)):
        np.testing.assert_allclose(solve(np.full(1, array), number), array + number, atol=1e-4)
    if fault in ("JAXSOS_REWRITE=0", "a later JAX"):
        with count_compilations() as compiled:
            solve(np.full(1, 0.3), 2.0)
        assert not compiled
        value, slope = jax.jit(jax.value_and_grad(solve))(np.ones(1), 0.5)
        np.testing.assert_allclose([value, *slope], [1.5, 1], atol=1e-4)


def test_the_ordinary_path_rewrites_nothing(monkeypatch):
    monkeypatch.setenv("JAXSOS_REWRITE", "0")
    monkeypatch.setattr(tape.Tape, "play", refuse)
    search = jax.jit(lambda: jaxsos.minimize(lambda x: jnp.sin(x).sum(), BOX, key=0, method="sos").x)
    text = search.lower().as_text()
    assert "xla_cpu_small_call" not in text and "round_nearest" not in text


def test_a_switch_that_is_not_understood_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSOS_REWRITE", "never")
    with pytest.raises(ValueError, match="JAXSOS_REWRITE='never' is neither 0 nor 1"):
        jaxsos.minimize(jnp.sum, BOX, key=0)
