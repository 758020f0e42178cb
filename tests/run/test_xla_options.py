"""The package asks XLA only for options that it knows."""

from augpdg_jax._run import xla_cpu


def test_an_option_that_xla_refuses_is_left_out():
    known = ("xla_backend_optimization_level", 0)
    assert xla_cpu._known(("xla_no_such_option", 1), known) == (known,)
