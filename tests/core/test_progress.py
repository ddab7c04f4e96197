import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsos._xla.arithmetic import fraction


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_spent_fraction_has_the_same_bits_for_a_batch_and_a_constant_budget(dtype):
    spent = np.arange(281, dtype="int32")
    for batch in (
        jax.jit(jax.vmap(lambda part, whole: fraction(part, whole, dtype), (0, None)))(spent, np.int32(280)),
        jax.jit(lambda part: fraction(part, jnp.int32(280), dtype))(spent),
    ):
        np.testing.assert_array_equal(batch, spent.astype(dtype) / dtype(280))
