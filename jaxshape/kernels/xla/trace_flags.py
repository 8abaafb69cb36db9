"""Flags that hold within a `with` block, and that are part of the keys of JAX's caches.

They are all made on import, since making one is not safe beside other threads, and changes every
key.
"""

import jax

# Kernels are traced in their whole-array form on every platform.
in_parallel = jax.make_user_context(False)
# A solver has its place on a mesh, so that the kernels which it calls need none.
is_placed = jax.make_user_context(False)
# Nothing reads this one. It keeps traces without source lines apart from the others.
without_source = jax.make_user_context(False)
