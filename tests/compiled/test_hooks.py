"""Each private hook of Numba, PyTensor's Numba backend and nutpie still does what we need of it.

After an upgrade, a failure here names the hook, the need, and the file that relies on it.
"""

import ast
import ctypes
import importlib
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np
import pytest

import bayes_mlfi
from bayes_mlfi.compiled import cache, density, kernels, lanes, nutpie_bridge
from bayes_mlfi.compiled.kernels import kernel


@contextmanager
def hook(name, need):
    try:
        yield
    except Exception as error:
        pytest.fail(f"The private hook {name} has changed. {need}\n{error!r}")


def test_only_the_compiled_package_imports_numba_llvmlite_or_nutpie():
    root, users = Path(bayes_mlfi.__file__).parent, set()
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(one.name for one in node.names)]
                # By any part of the name, which also catches pytensor.link.numba.
                if {"numba", "llvmlite", "nutpie"} & set(".".join(names).split(".")):
                    users.add(path.relative_to(root).parts[0])
    assert users == {"compiled"}


def test_a_cached_kernel_is_renewed_when_a_kernel_that_it_imports_changes(tmp_path, monkeypatch):
    head = "from bayes_mlfi.compiled.kernels import kernel\n"
    (tmp_path / "hooks_outer.py").write_text(
        f"{head}from hooks_inner import inner\n@kernel\ndef outer(): return inner()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run():
        """The kernel's result as a new process would find it, and whether it came from disk."""
        importlib.invalidate_caches()
        outer = importlib.import_module("hooks_outer").outer
        found = outer(), bool(outer.stats.cache_hits)
        del sys.modules["hooks_outer"], sys.modules["hooks_inner"]
        return found

    need = "compiled/cache.py replaces it, so that a change in another file renews a kernel."
    with hook("Dispatcher._cache", need):
        (tmp_path / "hooks_inner.py").write_text(f"{head}@kernel\ndef inner(): return 1\n")
        assert [run(), run()] == [(1, False), (1, True)]
        (tmp_path / "hooks_inner.py").write_text(f"{head}@kernel\ndef inner(): return 22\n")
        assert run() == (22, False)


def test_a_kernel_can_call_a_graph_whose_data_change_size():
    need = "compiled/graphs.py rewrites a graph as PyTensor's Numba mode does, and calls it from a kernel."
    with hook("numba_funcify and add_supervisor_to_fgraph", need):
        import pytensor
        import pytensor.tensor as pt

        from bayes_mlfi.compiled.graphs import graph_kernel

        def built(weights, power=2):
            x = pt.dvector()
            total = (pytensor.shared(np.array(weights)) * x**power).sum()
            return graph_kernel([x], [total], lambda inputs, outputs: pt.grad(outputs[0], inputs))

        (function, short), (same, long) = built([1.0]), built([1.0, 3.0])
        assert function is same is not built([1.0], power=3)[0]
        call = numba.njit(lambda x, data: function(x, *data)[0])
        np.testing.assert_array_equal(call(np.ones(1), short), [2])
        np.testing.assert_array_equal(call(np.ones(2), long), [2, 6])


def test_a_steps_file_is_among_its_callers_ingredients():
    need = "compiled/cache.py finds a kernel's steps by it, to renew the kernel when they change."
    with hook("Dispatcher.py_func", need):
        names = {"__name__": "example", "imported_step": lanes.step(lambda x: x)}
        exec("def caller(x): return imported_step(x)", names)
        assert cache._checksum(__file__) in cache._ingredients(names["caller"], set())


def test_copies_of_other_kernels_are_private_while_machine_code_is_made(monkeypatch):
    need = (
        "compiled/kernels.py overrides it to make a kernel call its own copies of other kernels, "
        "which are `linkonce_odr` in `_final_module`. Otherwise draws depend on what ran before."
    )
    with hook("JITCodeLibrary._finalize_specific", need):
        base, seen = kernels._SelfContained.__base__, []
        finalize = base._finalize_specific

        def linkages(library):
            copies = [one for one in library._final_module.functions if "callee" in one.name]
            return {one.linkage.name for one in copies}

        def watched(library):
            if library.name == "caller":
                seen.append((library, linkages(library)))
            finalize(library)

        monkeypatch.setattr(base, "_finalize_specific", watched)
        names = {"__name__": "example"}
        # Too long for LLVM to inline it away.
        exec("from math import sin\ndef callee(x):" + "\n x = sin(x)" * 100 + "\n return x", names)
        exec("def caller(x): return callee(x) + callee(2 * x)", names)
        names["callee"] = kernel(names["callee"])
        assert kernel(names["caller"])(0.0) == 0
        ((library, during),) = seen
        assert (during, linkages(library)) == ({"internal"}, {"linkonce_odr"})


def test_a_step_counts_no_references():
    need = "compiled/lanes.py turns reference counts off in a step, or threads fight over them."
    with hook("njit(_nrt=False)", need):
        for decorator, counts in ((numba.njit, True), (lanes.step, False)):
            function = decorator(lambda array: array)
            function.compile((numba.float64[::1],))
            (code,) = function.inspect_llvm().values()
            assert ("NRT_incref" in code) == counts


def test_compiling_is_announced_with_its_dispatcher():
    need = "compiled/progress.py shows progress from each event's `dispatcher` and its `py_func`."
    with hook("numba.core.event 'numba:compile'", need):
        from numba.core import event

        function = numba.njit(lambda x: x)
        with event.install_recorder("numba:compile") as recorder:
            function(1)
        heard = [(one.is_start, one.data["dispatcher"].py_func) for _, one in recorder.buffer]
        assert heard == [(True, function.py_func), (False, function.py_func)]


def test_a_kernel_has_a_c_wrapper():
    need = "compiled/density.py gives nutpie the address of a cached kernel's C wrapper."
    with hook("CompileResult.fndesc.llvm_cfunc_wrapper_name", need):
        kind = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_ssize_t] * 2, *[ctypes.c_void_p] * 3)
        point, draw = np.array([1.0, 2.0]), np.zeros(2)
        assert kind(density.copier())(2, 2, point.ctypes.data, draw.ctypes.data, None) == 0
        assert draw.tolist() == [1.0, 2.0]


@kernel
def normal(point, data):
    means, sd = data
    total, gradient = 0.0, np.empty(len(point))
    for i in range(len(point)):
        gradient[i] = (means[i] - point[i]) / sd**2
        total -= (gradient[i] * sd) ** 2 / 2
    return total, gradient


def normal_density():
    return density.Density.of(normal, (np.array([1.0, 9.0, 3.0])[::2], 0.5))


def test_compiled_code_rebuilds_arrays_from_their_addresses():
    need = "compiled/density.py rebuilds a kernel's data from addresses, shapes and strides."
    with hook("numba.np.arrayobj.populate_array", need):
        target = normal_density()
        kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_ssize_t, *[ctypes.c_void_p] * 4)
        point, gradient, value = np.zeros(2), np.zeros(2), np.zeros(1)
        pointers = (one.ctypes.data for one in (point, gradient, value, target.words))
        assert kind(target.address)(2, *pointers) == 0
        assert (value.tolist(), gradient.tolist()) == ([-20.0], [4.0, 12.0])


def test_a_new_type_can_be_an_llvm_vector():
    need = "compiled/lanes.py holds a vector in registers, and loads it from an array's data."
    with hook("numba.extending.models.PrimitiveModel, with context.make_array", need):
        load, largest = lanes.load, lanes.largest
        doubled = numba.njit(lambda x: largest(load(x, 1) * 2))
        assert doubled(np.arange(2.0 * lanes.WIDTH)) == 2 * (2 * lanes.WIDTH - 1)


def test_nutpies_extension_loads_without_its_package():
    need = "compiled/nutpie_bridge.py loads it alone, since the package takes seconds to import."
    with hook("nutpie._lib", need):
        program = """if True:
            import sys
            from bayes_mlfi.compiled.nutpie_bridge import _extension
            print(_extension().__name__, "nutpie" in sys.modules)
        """
        printed = subprocess.check_output([sys.executable, "-c", program], text=True)
        assert printed.split() == ["nutpie._lib", "False"]


@pytest.mark.parametrize("adaptation", ["diag", "low_rank"])
def test_nutpie_samples_a_c_function(adaptation):
    need = (
        "compiled/nutpie_bridge.py builds a PyMcModel from C functions, sets PyNutsSettings, hears "
        "of progress, and reads the points and statistics, warm-up included, from an Arrow trace."
    )
    with hook("nutpie._lib.PySampler.from_pymc", need):
        sizes, reports = {"num_tune": 30, "num_draws": 20, "num_chains": 2}, []
        points, stats = nutpie_bridge.RunningChains(
            normal_density(), lambda rng: rng.random(2), 0, adaptation, sizes, 1, reports.append
        ).finish()
        assert points.shape == (2, 50, 2)
        assert {one.shape for one in stats.values()} == {(2, 50)}
        np.testing.assert_allclose(stats["lp"], -2 * ((points - [1, 3]) ** 2).sum(axis=-1))
        assert reports
        assert max(reports) <= 100


def test_pytensors_numba_backend_runs_our_ops_without_a_warning():
    need = "compiled/ops.py registers how a KernelOp is compiled, and a PythonOp called."
    with hook("pytensor.link.numba.dispatch.basic", need):
        import pytensor
        import pytensor.tensor as pt
        from pytensor.graph import Apply

        from bayes_mlfi.compiled.ops import KernelOp, PythonOp

        class Doubled(KernelOp):
            sources, output_dimensions, differentiable = (), (1, 1), 0

            @staticmethod
            def compute(x):
                return x + x, x.copy()

        class Negated(PythonOp):
            def make_node(self, x):
                return Apply(self, [x], [x.type()])

            def perform(self, node, inputs, outputs):
                outputs[0][0] = -inputs[0]

        x = pt.dvector()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Numba will use object mode")
            function = pytensor.function([x], Negated()(Doubled()(x)[0]), mode="NUMBA")
            assert function(np.array([1.0, 2.0])).tolist() == [-2.0, -4.0]
