"""One test per departure from numba's public interface. If one fails after an upgrade, its name says what to mend."""

import re

import numba
import numpy as np
import pytest

from restore_env._engine.arrays.work import Work
from restore_env._governors import gast, ggov1, hygov, ieeeg1
from restore_env._jit import lanes
from restore_env._jit.bundle import nth
from restore_env._jit.jit import by_index, jit_on_demand, jit_shared
from restore_env._jit.linking import load_feature, on_demand
from restore_env.compiled import Array, Bundle, compiling_ahead, jit, jit_inner, record

PAIR = record("count", "mw")


class Sample(Bundle, pairs=(PAIR, 1), table=(np.float64, 2)):
    pass


@pytest.fixture(autouse=True)
def fresh(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("restore_env._jit.linking._shared", {})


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


def test_an_inner_function_still_gets_no_machine_code_and_can_be_linked_from_the_cache():
    def add_one(x):
        return x + 1

    for hits in (0, 1):
        inner = jit_inner(add_one)
        inner.compile((numba.int64,))
        (code,) = inner.overloads.values()
        assert len(inner.stats.cache_hits) == hits
        assert hits or code.library.get_pointer_to_function(code.fndesc.llvm_func_name) == 0
        assert caller_of(inner)(2) == 3


def caller_of(inner):
    return jit(lambda x: inner(x))


def test_a_helper_stores_a_feature_before_its_callees_are_compiled(monkeypatch, tmp_path):
    monkeypatch.setattr("restore_env._jit.ahead.cores", lambda: 2)
    assert not any(named.is_stored() for named in on_demand["forecasts"])
    with compiling_ahead("forecasts"):
        pass
    assert [named.is_stored() for named in on_demand["forecasts"]] == [True, True]
    assert not list(tmp_path.rglob("*simulate*"))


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


def test_lanes_are_still_a_type_that_records_can_hold():
    class Pack(Bundle, plain=(PAIR, 1), wide=(lanes.in_lanes(PAIR), 1), out=(np.float64, 1)):
        pass

    def work_out(pack):
        for at in range(lanes.WIDTH):
            lanes.put_lane(pack.wide[0], at, pack.plain[at])
        mw = pack.wide[0].mw
        result = lanes.where(mw > 0.0, lanes.least(2 / mw, 1.5), lanes.magnitude(lanes.most(mw, -2.0)) * 3 - mw)
        for at in range(lanes.WIDTH):
            pack.out[at] = lanes.lane(result, at)
        return lanes.total(lanes.with_lane(-result, 0, 0.0)), lanes.anywhere(mw < -9.0), lanes.anywhere(mw < 0.0)

    mw = np.linspace(-3.1, 4, lanes.WIDTH)
    pack = Pack(plain=np.array([(0, x) for x in mw], PAIR), wide=np.zeros(1, lanes.in_lanes(PAIR)), out=0 * mw)
    expected = np.where(mw > 0, np.minimum(2 / mw, 1.5), abs(np.maximum(mw, -2)) * 3 - mw)
    assert jit(work_out)(pack) == (pytest.approx(-expected[1:].sum()), False, True)
    assert pack.out.tolist() == expected.tolist()


@pytest.mark.parametrize("model", [gast, ggov1, hygov, ieeeg1])
def test_each_governor_is_still_compiled_to_vector_instructions(model):
    power, control = model.power, model.control

    def rates(work, hz):
        governor, machine = work.simulator_packed_governors[0], work.simulator_packed_machines[0]
        machine.copies = power(governor, machine, work.simulator_packed_variables[0], hz, 1, 0.1)
        control(governor, machine, work.simulator_packed_variables[0], hz, hz, 1, 0.1)

    compiled = jit(rates)
    compiled.compile((Work._numba_type_, numba.float64))
    (code,) = compiled.inspect_asm().values()
    arithmetic = r"\t(?:v?(?:add|sub|mul|div|fn?m(?:add|sub)\d+){}|f(?:add|sub|mul|div|ml[as]|madd)\t{})"  # x86, ARM
    packed, scalar = (len(re.findall(arithmetic.format(*kind), code)) for kind in (("pd", "v"), ("sd", "d")))
    assert packed >= 10 and scalar <= 1
