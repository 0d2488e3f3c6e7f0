import warnings

import pytest

from blqq_pymc.errors import ConvergenceWarning, warn
from blqq_pymc.studies.tasks import attempt
from blqq_pymc.studies.workers import run_locally


@pytest.mark.filterwarnings("error")
def test_an_attempt_keeps_its_warnings_without_touching_the_filters():
    def measure():
        warn("Unmixed.", ConvergenceWarning)
        return {"filters": list(warnings.filters)}

    made = attempt("BLQQ", measure)
    assert made["warnings"] == [("ConvergenceWarning", "Unmixed.")]
    assert made["values"]["filters"] == warnings.filters


@pytest.mark.slow
def test_a_worker_process_hands_back_other_libraries_warnings():
    class Noisy:
        def run(self, name, task):
            return [attempt("SM(F)", lambda: warnings.warn("Slow.", RuntimeWarning, stacklevel=1) or {})]

    finished = dict(run_locally(Noisy(), {name: {} for name in "abc"}, workers=2))
    assert [made["warnings"] for (made,) in finished.values()] == [[("RuntimeWarning", "Slow.")]] * 3
