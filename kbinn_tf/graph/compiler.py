"""Asks XLA to compile a filter's whole loop into one kernel.

By default XLA runs each fused operation of a loop as a task of its own, which for 4 × 4 matrices costs more than
the arithmetic. TensorFlow has no setting for one function, only XLA_FLAGS, which XLA reads once in a process.
"""

import functools
import os

import tensorflow as tf

_OPTION = "--xla_backend_extra_options"
_LOOP_BYTES = 1_000_000


@functools.cache
def prefer_whole_loops() -> None:
    """Has no effect if the process has already used XLA, or if the user has set that option."""
    before = os.environ.get("XLA_FLAGS")
    if before and (_OPTION in before or not before.lstrip().startswith("--")):
        return
    wanted = f"{_OPTION}=xla_cpu_small_while_loop_byte_threshold={_LOOP_BYTES}"
    if tuple(map(int, tf.__version__.split(".")[:2])) < (2, 20):
        # The earlier runtime compiles whole programs. The later one crashes there on a kernel that it names "log".
        wanted = "--xla_cpu_use_thunk_runtime=false"
    os.environ["XLA_FLAGS"] = f"{before or ''} {wanted}"
    try:
        tf.function(lambda x: x, jit_compile=True, autograph=False)(tf.constant(0))
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before
