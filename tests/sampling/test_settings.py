import pytest

from bayes_mlfi.sampling.settings import Sampling


@pytest.mark.parametrize(("tune", "steps"), [(50, 50), (500, 140), (1000, 140), (5000, 700)])
def test_a_short_warm_up_grows_when_tune_is_raised(tune, steps):
    assert Sampling(tune=tune).warmed_in(140).tune == steps
