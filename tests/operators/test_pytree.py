import jax

from oedipus_jax.bounds import AOptimal, DOptimal


def test_classes_with_like_fields_never_share_compiled_code():
    assert jax.tree.structure(AOptimal()) != jax.tree.structure(DOptimal())
