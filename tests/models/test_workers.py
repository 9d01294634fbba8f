import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from random_models import general_case, solve

import laspated_cvx as lsp
from laspated_cvx._solvers import workers

BUILDERS = {
    "zones": lambda data: lsp.regularized_model(data, zone_weight=1),
    "groups": lambda data: lsp.regularized_model(
        data, zone_weight=0.01, time_groups=[t % 50 for t in range(336)], group_weight=0.1
    ),
    "totals": lambda data: lsp.regularized_model(data, zone_weight=0.01, preserve_totals=True),
    "covariates": lsp.covariate_model,
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_results_do_not_depend_on_the_threads(lattice, kind):
    one, three = (BUILDERS[kind](lattice).solve(threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.intensity, three.intensity)
    np.testing.assert_array_equal(one.history, three.history)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("dask.distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("kind", BUILDERS)
def test_a_cluster_gives_the_local_result(lattice, client, kind):
    local, remote = (BUILDERS[kind](lattice).solve(client=each) for each in (None, client))
    assert remote.converged
    np.testing.assert_array_equal(remote.intensity, local.intensity)
    assert remote.certificate.lower == pytest.approx(local.certificate.lower, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, [t % 50 for t in range(336)]])
def test_a_path_is_the_same_on_any_workers(lattice, client, groups):
    def build(w):
        together = {"time_groups": groups, "group_weight": w} if groups else {}
        return lsp.regularized_model(lattice, zone_weight=w, **together)

    places = [{"threads": 1}, {"threads": 3}, {"client": client}]
    paths = [lsp.solve_path(build, [0.1, 0.2, 0.4, 0.8, 1.6], **place) for place in places]
    for one, *others in zip(*paths, strict=True):
        for other in others:
            np.testing.assert_array_equal(other.intensity, one.intensity)
            assert other.certificate == one.certificate


def tied_rates(data):
    """Blocks too large for Newton steps, with squares that are no graph: interior steps."""
    part = lsp.Counts.from_arrays(data.arrivals[:, :40, :4], 20, 0.5)
    rate = lsp.Intensity(part)
    return lsp.Model(lsp.poisson(rate, part) + lsp.sum_squares(rate.sum("zone") - 1))


def few_slots(data):
    arrivals, covariates = data.arrivals[:, :, :12], data.covariates
    return lsp.covariate_model(lsp.Counts.from_arrays(arrivals, 20, 0.5, covariates=covariates))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::laspated_cvx.ConvergenceWarning")
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (few_slots, {"variant": "feasible", "max_iter": 15}),
        (few_slots, {"variant": "boundary", "max_iter": 15}),
        (few_slots, {"variant": "feasible", "stop": "objective", "tol": 1e-4}),
        (few_slots, {"bound": "cutting_plane", "tol": 1e-3}),
        (few_slots, {"bound": "linear"}),
        (few_slots, {"max_iter": 2}),
        (few_slots, {"solver": "clarabel"}),
        (few_slots, {}),
        (tied_rates, {"tol": 1e-4}),
        (tied_rates, {}),
    ],
)
def test_a_cluster_changes_no_step_and_no_stop(lattice, client, build, options):
    local, remote = (build(lattice).solve(client=each, **options) for each in (None, client))
    np.testing.assert_array_equal(remote.intensity, local.intensity)
    np.testing.assert_array_equal(remote.history, local.history)
    assert remote.method == local.method


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", range(12))
def test_a_cluster_gives_the_local_result_on_random_models(client, seed):
    local, remote = (solve(general_case(seed).model, client=each) for each in (None, client))
    np.testing.assert_array_equal(remote.intensity, local.intensity)
    np.testing.assert_array_equal(remote.history, local.history)


def test_small_blocks_go_to_the_workers(lattice, client):
    from dask.distributed import get_task_stream

    with get_task_stream(client) as tasks:
        few_slots(lattice).solve(client=client)
    assert len(tasks.data) > 1


def test_a_conic_solve_on_a_cluster(data, client):
    model = lsp.regularized_model(data, zone_weight=0.1)
    local, remote = (model.solve("clarabel", client=each) for each in (None, client))
    np.testing.assert_array_equal(remote.intensity, local.intensity)


def test_a_worker_lost_during_the_run_changes_nothing(lattice, client, tmp_path):
    from dask.distributed import WorkerPlugin

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **details):
            if finish == "memory":
                try:
                    (tmp_path / "died").touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    client.register_plugin(DieOnce(), name="die")
    model = BUILDERS["zones"](lattice)
    remote = model.solve(client=client)
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(remote.intensity, model.solve().intensity)
    assert remote.certificate == model.solve().certificate


@pytest.fixture
def ctrl_c():
    """A test run in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_ctrl_c_is_still_heard_after_scs_ran_in_threads(lattice, ctrl_c):
    part = lsp.Counts.from_arrays(lattice.arrivals[:1, :, :110], 20, 0.5, edges=lattice.edges)
    lsp.regularized_model(part, zone_weight=0.01).solve("scs", tol=1e-5, threads=2)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("own_part", [False, True])
def test_ctrl_c_that_scs_catches_ends_the_solve(data, monkeypatch, own_part):
    import scs

    def interrupted(*arguments, **options):
        result = finish(*arguments, **options)
        result["info"]["status_val"] = scs.SIGINT
        return result

    finish = scs.solve
    monkeypatch.setattr(scs, "solve", interrupted)
    model = lsp.regularized_model(data, zone_weight=0.1)
    if own_part:
        model = lsp.Model(model.loss, [model.variable.to_cvxpy() <= 9])
    with pytest.raises(KeyboardInterrupt):
        model.solve("scs")


def test_clarabel_stops_when_told(data, monkeypatch):
    from laspated_cvx._solvers.conic import calls

    solve_program, told = calls.solve_program, []

    def also_told_to_stop(program, request, stop):
        told.append(solve_program(program, request, np.ones(1, dtype=int)))
        return solve_program(program, request, stop)

    monkeypatch.setattr(calls, "solve_program", also_told_to_stop)
    assert lsp.regularized_model(data, zone_weight=0.1).solve("clarabel").history.index[-1] > 3
    assert (told[0].status, told[0].iterations) == ("CallbackTerminated", 0)


def test_ctrl_c_tells_running_jobs_to_stop_and_drops_the_rest(ctrl_c):
    started, told = [], threading.Event()

    def job(number, stop):
        started.append(number)
        told.wait(0.5)  # let the caller begin to wait
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(2000):
            if stop[0]:
                return told.set()
            told.wait(0.005)

    with pytest.raises(KeyboardInterrupt):
        workers.Workers(1).run(job, range(5))
    assert told.wait(10)
    assert started == [0]


def test_brief_jobs_do_not_wait_for_a_helper_that_has_not_begun(monkeypatch):
    released = threading.Event()
    with ThreadPoolExecutor(1) as busy:
        blocker = busy.submit(released.wait, 10)
        monkeypatch.setattr(workers, "_thread_pool", lambda: busy)
        assert workers.Workers(2).run(lambda job, _: -job, range(3), brief=True) == [0, -1, -2]
        released.set()
    assert blocker.result()


@pytest.mark.slow
def test_a_long_solve_shows_a_bar_on_a_terminal(data, monkeypatch, capsys):
    model = lsp.regularized_model(data, zone_weight=0.1)
    monkeypatch.setattr(workers, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    model.solve(variant="feasible", tol=1e-3)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model.solve(variant="feasible", tol=1e-3, progress=False)
    assert not capsys.readouterr().err
    model.solve(variant="feasible", tol=1e-3)
    assert "Solving" in capsys.readouterr().err
    model.solve("clarabel")
    assert "batch" in capsys.readouterr().err


SOLVE = """
import laspated_cvx as lsp
data = lsp.Counts.from_arrays([[[1, 2, 3], [0, 5, 1]]], 2, 1, edges=[(0, 1)])
assert lsp.regularized_model(data, zone_weight=1).solve().converged
"""


FORK = """
import multiprocessing
import laspated_cvx as lsp
data = lsp.Counts.from_arrays([[range(400)] * 100], 2, 1, edges=[(0, 1)])
def solve():
    assert lsp.regularized_model(data, zone_weight=1).solve(threads=2).converged
solve()
child = multiprocessing.get_context("fork").Process(target=solve, daemon=True)
child.start()
child.join(120)
print(child.exitcode)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_process_starts_threads_of_its_own():
    result = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert result.stdout.strip() == "0", result.stderr


def test_solves_from_several_threads_at_once_do_not_mix(lattice):
    def rates(weight):
        return lsp.regularized_model(lattice, zone_weight=weight).solve(threads=3).intensity

    weights = [0.01, 0.1, 1, 10] * 3
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([*pool.map(rates, weights)], [*map(rates, weights)])


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    exec(SOLVE, {})
    count = "from numba.core import event\nwith event.install_recorder('numba:compile') as seen:\n"
    script = f"{count}    exec({SOLVE!r})\nprint(len(seen.buffer))"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "0", result.stderr


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from laspated_cvx._solvers.compile import kernel

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    double = kernel(lambda x: 2 * x)
    assert double(4) == 8
    assert double.stats.cache_path is None


def test_tiles_of_two_widths_have_symbols_that_no_counter_names():
    """Cached kernels from different processes share one table of symbols."""
    import numba
    from numba.core.itanium_mangler import mangle_type

    from laspated_cvx._solvers.graph.lanes import empty_lanes

    kinds = [numba.typeof(empty_lanes(2, width)).dtype for width in (1, 8)]
    assert mangle_type(kinds[0]) != mangle_type(kinds[1])
    assert [kind.mangling_args for kind in kinds] == [("[char x 8]", ()), ("[char x 64]", ())]
