import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def two_blas_threads():
    """Workers have one thread of BLAS. Their bits must equal those of a user's process, which has more."""
    with threadpool_limits(2, "blas"):
        yield
