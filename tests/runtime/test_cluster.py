"""Work spread over a real Dask cluster, whose workers are processes on this machine."""

import os
import pickle
import signal
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, get_task_stream
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

import sklearn_csgp
from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp._runtime.cluster import Placement, active_client, using_cluster
from sklearn_csgp.kernels import Matern

from ..oracle import any_bound, default_fit, design, paper_model, problem

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
    "ignore:The chain is too short",
)
(X, Y), T = problem(3000, noise=0.1), design(50, 2, seed=3)
SETTINGS = {"degree": 2, "basis": "legendre", "whiten": False, "warp": False, "n_neighbors": 10}


def fit(n_jobs):
    model = CompactGPRegressor(Matern(), n_draws=8, n_warmup=5, random_state=0, **SETTINGS)
    return model.set_params(n_jobs=n_jobs, heteroscedastic=False).fit(X, Y)


def check(model, alone):
    assert_allclose(model.posterior_["ranges"], alone.posterior_["ranges"], rtol=1e-5)
    assert_allclose(*(m.predict(T, return_std=True) for m in (model, alone)), rtol=1e-5, atol=1e-7)


@pytest.fixture(scope="module")
def alone():
    return fit(n_jobs=1)


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as one,
    ):
        yield one


@pytest.fixture
def sent(client, monkeypatch):
    """The bytes of each placement of rows, and of each task."""
    sizes = {"scatter": [], "submit": []}
    for name, log in sizes.items():

        def record(thing, *more, method=getattr(client, name), log=log, **options):  # noqa: B008
            log.append(len(pickle.dumps(thing)))
            return method(thing, *more, **options)

        monkeypatch.setattr(client, name, record)
    return sizes


def test_rows_are_placed_once_and_the_answer_is_that_of_one_process(client, alone, sent):
    client.wait_for_workers(2)
    with parallel_config(backend="dask"), get_task_stream() as stream:
        model = fit(n_jobs=-1)
    check(model, alone)
    assert len({task["worker"] for task in stream.data}) == 2
    assert len(sent["scatter"]) == 8
    assert len(sent["submit"]) >= 8 * model.diagnostics_.n_factorizations
    assert max(sent["submit"]) < 2000 < min(sent["scatter"]) / 10
    with parallel_config(backend="dask"):
        found = [model.log_marginal_likelihood(ranges) for ranges in (0.3, 0.4)]
    assert_allclose(found, [alone.log_marginal_likelihood(r) for r in (0.3, 0.4)], rtol=1e-9)
    assert len(sent["scatter"]) == 16
    assert len(pickle.dumps(model)) == pytest.approx(len(pickle.dumps(alone)), rel=0.01)


@any_bound
def test_each_kind_of_job_reaches_the_cluster_and_gives_the_same_answer(client):
    few, many = problem(60, noise=0.1), design(70_000, 2)
    model = paper_model(C=0.6, nugget=0.1, n_chains=2, n_draws=30, n_warmup=5)
    jobs = {
        "proposals": lambda n: model.set_params(n_jobs=n, inference="mcmc").fit(*few).ranges_,
        "chains": lambda n: (
            model.set_params(n_jobs=n, inference="adaptive_metropolis").fit(*few).ranges_
        ),
        "chunks": lambda n: (
            model.set_params(n_jobs=n, inference="map").fit(*few).predict(many, return_std=True)
        ),
        "search": lambda n: (
            GridSearchCV(paper_model(inference="map"), {"degree": [0, 2]}, cv=2, n_jobs=n)
            .fit(*few)
            .cv_results_["mean_test_score"]
        ),
    }
    for name, job in jobs.items():
        expected = job(1)
        with parallel_config(backend="dask"), get_task_stream() as stream:
            assert_allclose(job(-1), expected, rtol=1e-6, err_msg=name)
        assert stream.data, f"{name} never reached the cluster"


def test_one_job_stays_off_the_cluster(client):
    with parallel_config(backend="dask"), get_task_stream() as stream:
        model = default_fit(*problem(60, noise=0.1), basis=KernelFeatures(10), n_jobs=1, n_draws=20)
        model.predict_gradient(T[:3])
    assert not stream.data


def test_a_worker_killed_in_mid_fit_loses_nothing(client, alone, sent, monkeypatch):
    client.wait_for_workers(2)
    victim, submit = next(iter(client.run(os.getpid).values())), client.submit

    def submit_and_kill(*arguments, **options):
        if len(sent["submit"]) == 60:
            os.kill(victim, signal.SIGKILL)
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", submit_and_kill)
    with parallel_config(backend="dask"):
        model = fit(n_jobs=-1)
    check(model, alone)
    # That worker's rows went out again, and once more if its replacement started in time.
    assert len(sent["scatter"]) in (12, 16)


def test_workers_may_retire_and_join_in_mid_fit(client, alone, sent, monkeypatch):
    client.wait_for_workers(2)
    first, submit, homes = list(client.nthreads()), client.submit, []

    def submit_and_change(*arguments, workers, **options):
        homes.append(workers[0])
        if len(homes) == 20:
            client.retire_workers(workers)
        if len(homes) == 60:
            client.cluster.scale(len(client.cluster.workers) + 1)
            client.wait_for_workers(2)
        return submit(*arguments, workers=workers, **options)

    monkeypatch.setattr(client, "submit", submit_and_change)
    with parallel_config(backend="dask"):
        model = fit(n_jobs=-1)
    check(model, alone)
    assert homes[19] not in homes[-8:]
    assert set(homes[-8:]) - set(first)


def test_a_worker_with_other_sources_is_named(client, tmp_path):
    def pretend(version, folder):
        sklearn_csgp.__version__ = version
        sklearn_csgp.__spec__.loader.path = str(Path(folder, "__init__.py"))

    worker, ours = next(iter(client.nthreads())), sklearn_csgp.__version__
    client.run(pretend, "0.0.1", sklearn_csgp.__path__[0], workers=[worker])
    with parallel_config(backend="dask"), using_cluster(-1):
        assert active_client() is client
    client.run(pretend, "0.0.1", tmp_path, workers=[worker])
    with parallel_config(backend="dask"), pytest.raises(RuntimeError) as raised:
        fit(n_jobs=-1)
    client.run(pretend, ours, sklearn_csgp.__path__[0], workers=[worker])
    assert f"another version of sklearn-csgp: {worker} has 0.0.1" in str(raised.value)


def test_an_error_on_a_worker_is_raised_as_it_is(client, tmp_path):
    with pytest.raises(TypeError, match="unsupported operand"):
        Placement(client, 3).map(sum, str)
    with pytest.raises(FileNotFoundError):
        Placement(client, 1).map(lambda paths: paths[0].read_text(), lambda k: tmp_path / "none")
