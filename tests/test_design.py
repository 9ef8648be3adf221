import numpy as np
import pandas as pd
import pytest

from sklearn_csgp.design import select_next_runs

from .oracle import DenseGP, design, paper_model, problem


@pytest.mark.parametrize("nugget", [0, 0.3])
def test_picks_equal_refitting_after_each(nugget):
    (X, y), candidates, ranges = problem(25), design(200, 2, seed=9), np.array([0.4, 0.5])
    model = paper_model(inference="fixed", ranges=ranges, nugget=nugget).fit(X, y)
    expected = []
    for _ in range(8):
        runs = np.vstack([X, candidates[expected]])
        oracle = DenseGP(model.kernel_, runs, np.sin(99 * runs[:, 0]), ranges, nugget)
        variance = np.diag(oracle.predict(candidates, include_noise=False)[1]).copy()
        variance[expected] = 0
        expected.append(int(np.argmax(variance)))
    assert select_next_runs(model, candidates, 8).tolist() == expected


def test_frames_shortlists_and_too_many_runs():
    X, y = problem(25)
    frame, candidates = (pd.DataFrame(A, columns=["a", "b"]) for A in (X, design(50, 2, seed=9)))
    model = paper_model(inference="fixed", ranges=0.4).fit(frame, np.column_stack([y, 5 * y]))
    widest = np.argsort(-model.predict(candidates, return_std=True)[1][:, 0])
    assert set(select_next_runs(model, candidates, 5, shortlist=5)) == set(widest[:5])
    with pytest.raises(ValueError, match="51 is more than the 50"):
        select_next_runs(model, candidates, 51)
