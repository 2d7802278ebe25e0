import numpy as np
import pytest

import jaxpp as pp
from jaxpp.engine import loop, traces

DATA, MODEL = pp.Events(np.linspace(0, 4, 40), (0, 4)), pp.IndependentGamma(sampler="jump")


def draws(folder):
    with traces.kept_in(folder):
        return pp.fit(DATA, MODEL, num_chains=4, num_samples=20).intensity(1.0).draws


@pytest.mark.filterwarnings("ignore::jaxpp.ConvergenceWarning")
def test_a_trace_is_reused_unless_it_is_damaged_or_of_other_code(tmp_path, monkeypatch):
    traced, advance = [], loop._advance
    monkeypatch.setattr(loop, "_advance", lambda *arguments: traced.append(1) or advance(*arguments))
    first = draws(tmp_path)
    np.testing.assert_array_equal(draws(tmp_path), first)
    assert len(traced) == 1

    (file,) = tmp_path.glob("advance-*")
    file.write_bytes(file.read_bytes()[:-100])
    np.testing.assert_array_equal(draws(tmp_path), first)
    assert len(traced) == 2

    monkeypatch.setattr(traces, "_versions", lambda: "another")
    draws(tmp_path)
    assert len(traced) == 3
