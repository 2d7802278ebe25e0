import time

import pytest

import jaxpp as pp
from jaxpp.engine import progress
from tests.engine.toy import Ramp


def after_two_calls(seconds, likely=0):
    told = progress.Progress(False, started=time.monotonic())
    told.expect(1000)
    told.foresee(likely, "Try this.")
    for each in seconds:
        told.report(10, each)
    return told


@pytest.mark.parametrize(("seconds", "likely", "said"), [((3, 3), 0, "5 minutes"), ((0.3, 0.3), 9000, "5 minutes")])
def test_a_long_fit_says_so_once_from_its_first_steps(seconds, likely, said, caplog):
    after_two_calls(seconds, likely).report(10, 3)
    (message,) = caplog.messages
    assert f"about {said}" in message and "Try this." in message


def test_a_call_that_compiled_is_no_sign_of_a_long_fit(caplog):
    after_two_calls((8, 0.001))
    assert not caplog.messages


def test_the_notice_reaches_the_user_of_a_fit_but_not_of_a_study(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
    monkeypatch.setattr(progress, "_TRUSTED_SECONDS", 1e-9)
    data = pp.Events([1, 2, 3], (0, 4))
    pp.study(lambda seed: data, {"ramp": Ramp(0.5)}, {"seconds": pp.metrics.seconds()}, repeats=2)
    assert not caplog.messages
    pp.fit(data, Ramp(0.5))
    assert len(caplog.messages) == 1
