import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Keep the user's model cache out of the tests, and give each worker one thread."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("TWIN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of public reference data, which is not part of the project."""
    folder = os.environ.get("TWIN_REFERENCE_DATA")
    if not folder:
        pytest.skip("set TWIN_REFERENCE_DATA to the folder of reference data")
    if not Path(folder).is_dir():
        pytest.fail(f"TWIN_REFERENCE_DATA: {folder} is not a folder")
    return Path(folder).resolve()
