import jax
import pytest

from jaxpp.numerics import compiler, forms

DROPPED_SINCE = {"xla_cpu_use_fusion_emitters": (0, 11, 2)}


@pytest.mark.parametrize("use", compiler.Use)
def test_the_installed_xla_takes_all_our_options(use):
    """One that it refuses is left out in silence, which changes how long a first fit takes."""
    with forms.only("cpu"):
        ignored = set(compiler.OPTIONS[use]) - set(compiler.options_for(use))
    assert ignored <= {name for name, version in DROPPED_SINCE.items() if jax.__version_info__ >= version}
    if ignored:
        pytest.xfail(f"JAX {jax.__version__} ignores {', '.join(ignored)}")
