import pytest
from simulated_records import quiet_fit, records


@pytest.fixture(scope="session")
def few_rows():
    return records(300)


@pytest.fixture(scope="session")
def small_fit(few_rows):
    return quiet_fit(few_rows, draws=250, chains=2)


@pytest.fixture(scope="session")
def many_rows():
    return records(8000, seed=1)


@pytest.fixture(scope="session")
def large_fit(many_rows):
    return quiet_fit(many_rows, draws=400, chains=2)
