"""One test per departure from numba's public interface. If one fails after an upgrade, its name says what to mend."""

import numba
import numpy as np
import pytest

from restore_env._compiling.bundle import nth
from restore_env._compiling.jit import by_index, jit_on_demand, jit_shared
from restore_env._compiling.linking import load_feature
from restore_env.compiled import Array, Bundle, jit, jit_inner, record

PAIR = record("count", "mw")


class Sample(Bundle, pairs=(PAIR, 1), table=(np.float64, 2)):
    pass


@pytest.fixture(autouse=True)
def fresh(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("restore_env._compiling.linking._loaders", [])


def test_nrt_false_still_switches_off_numbas_runtime():
    compiled = jit(lambda values: values[1:].sum())
    assert compiled(np.ones(3)) == 2
    assert [result.target_context.enable_nrt for result in compiled.overloads.values()] == [False]


def test_no_cpython_wrapper_still_leaves_the_wrappers_out():
    inner = jit_inner(lambda x: x + 1)
    inner.compile((numba.int64,))
    (code,) = inner.inspect_llvm().values()
    assert "@_ZN7cpython" not in code
    assert "@cfunc" not in code
    with pytest.raises(TypeError, match="only be called from compiled code"):
        inner(1)
    outer = jit(lambda x: x + 2)
    assert outer(1) == 3
    assert "@_ZN7cpython" in outer.inspect_llvm((numba.int64,))


def test_get_call_template_still_decides_how_constants_are_typed():
    inner = jit_inner(lambda x: x + 1)
    assert jit(lambda: inner(1) + inner(2))() == 5
    assert inner.signatures == [(numba.int64,)]


def test_a_function_can_still_be_called_by_its_symbol():
    @jit_shared
    def shared(values: Array, at: int) -> float:
        return values[at] * 12345.5

    caller = jit(lambda values: shared(values, 1))
    assert caller(np.arange(2.0)) == shared(np.arange(2.0), 1) == 12345.5
    (code,) = caller.inspect_llvm().values()
    assert f"@{__name__}.shared" in code
    assert "1.234550e+04" not in code


def test_a_function_can_still_be_called_through_a_pointer_that_is_set_later():
    @jit_on_demand("sample")
    def later(values: Array) -> float:
        return values[0] + 1

    caller = jit(lambda values, wanted: later(values) if wanted else 0.0)
    assert caller(np.ones(1), False) == 0
    load_feature("sample")
    assert caller(np.ones(1), True) == 2


def test_a_bundle_is_still_unboxed_as_a_pointer_and_read_as_arrays():
    pairs, table = np.array([[(1, 2.5)], [(3, 4.5)]], PAIR), np.arange(6.0).reshape(2, 3)

    def read(batch, member):
        own = nth(batch, member)
        own.pairs[0].count += 10
        return own.pairs[0].mw + own.table[1, 2] + own.table.shape[1]

    assert jit(read)(Sample(members=2, pairs=pairs, table=table), 1) == 4.5 + 5 + 3
    assert pairs["count"].tolist() == [[1], [13]]


def test_the_dispatcher_still_asks_our_cache():
    def double(x):
        return 2 * x

    first, second = jit(double), jit(double)
    assert first(2) == second(2) == 4
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


def test_a_table_of_functions_is_called_by_index():
    def add(x, y):
        return x + y

    def subtract(x, y):
        return x - y

    def multiply(x, y):
        return x * y

    call = by_index([jit_inner(function) for function in (add, subtract, multiply)], "sample")
    caller = jit(lambda index: call(index, 5, 3))
    assert [caller(index) for index in range(3)] == [8, 2, 15]
