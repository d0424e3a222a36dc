import pytest
from two_missions import comparison


@pytest.mark.slow
def test_a_prior_gives_the_joint_solution_of_both_missions(tmp_path):
    found = comparison(tmp_path, 20, 2)
    assert (found[["values", "errors", "correlations", "forecast"]] < 0.01).all(axis=None)
    assert found.chi2.max() < 0.05 and set(found.prior_dof) == {5}
    assert found.prior_chi2.mean() == pytest.approx(5, abs=2)
