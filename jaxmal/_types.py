"""The types of numbers and arrays. Any of them may be traced under jit, vmap or grad."""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool

#: Results are NumPy's where JAX is in single precision, and JAX's otherwise. Give it a shape where it has a fixed
#: one, as in `Float[Array, "draw period"]`.
Array: TypeAlias = np.ndarray | jax.Array
#: One number, or an array of them that broadcasts.
Number: TypeAlias = float | Array
#: A truth value, or an array of them.
Flag: TypeAlias = bool | np.bool_ | Bool[Array, "..."]
