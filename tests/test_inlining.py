import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj
from tangentjax._core import inlining
from tangentjax._core.stages import stage
from tangentjax._target.fingerprint import equations
from tangentjax._target.program import Program, vector

TURNS = 50


def primitives(jaxpr):
    return [(each.primitive.name, each.params.get("name")) for each in equations(jaxpr.jaxpr)]


def test_a_stage_has_no_inner_jit_and_its_loops_stay_loops():
    def rise(x):
        return jnp.where(x > 0, jnp.sin(x), x + 1)

    @stage
    def loops(x):
        x = inlining.fori_loop(0, TURNS, lambda _, x: rise(x), x)
        x = inlining.while_loop(
            lambda pair: pair[0] < TURNS, lambda pair: (pair[0] + 1, rise(pair[1])), (0, x)
        )[1]
        x = inlining.scan(lambda x, _: (rise(x), None), x, length=TURNS)[0]
        return inlining.map_rows(rise, x)

    x = jnp.linspace(-1, 1, TURNS)
    found = primitives(jax.make_jaxpr(loops)(x))
    assert ("jit", "_where") in primitives(jax.make_jaxpr(rise)(x))
    assert ("jit", "_where") not in found
    assert found.count(("sin", None)) == 4
    expected = x
    for _ in range(3 * TURNS + 1):
        expected = rise(expected)
    np.testing.assert_allclose(loops(x), expected)


def test_a_loop_in_the_users_derivative_rule_is_not_unrolled():
    @jax.custom_vjp
    def f(x):
        return x.sum()

    f.defvjp(
        lambda x: (x.sum(), x),
        lambda x, g: (g * jax.lax.fori_loop(0, TURNS, lambda _, x: jnp.sin(x), x),),
    )
    program = Program.trace(lambda _, x: f(x), None, vector(2))
    slope = stage(lambda program, x: jax.grad(program)(x))
    assert primitives(jax.make_jaxpr(slope)(program, jnp.ones(2))).count(("sin", None)) == 1


def test_loops_run_in_python_for_a_user_who_has_turned_jit_off():
    seen = []

    @stage
    def count(x):
        return inlining.fori_loop(0, 3, lambda index, x: seen.append(int(index)) or x + 1, x)

    with jax.disable_jit():
        assert count(jnp.zeros(())) == 3
    assert seen == [0, 1, 2]


def test_a_call_leaves_the_settings_as_they_were():
    before = dict(jax.config.values)
    tj.sample(jax.random.key(0), tj.Target(lambda x: x, np.zeros(1), sigma=1.0), np.ones(1), 1000)
    assert dict(jax.config.values) == before
