"""A fit as the next version of a SavedModel."""

from pathlib import Path
from typing import TYPE_CHECKING

import tensorflow as tf

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.serving.metadata import write_metadata
from kbinn_tf.serving.signatures import saved_module
from kbinn_tf.serving.tuning import tuning_of
from kbinn_tf.serving.versions import publish

if TYPE_CHECKING:
    from kbinn_tf.result import Result


def export(result: "Result", fit: Fit, directory: Path) -> Path:
    """Returns the new version's path."""

    def write(draft: Path) -> None:
        tuning = tuning_of(fit)
        module, signatures = saved_module(fit, tuning)
        # Nothing is trained after loading, and the search for custom gradients is slow.
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        try:
            tf.saved_model.save(module, str(draft), signatures, options)
        except (tf.errors.ResourceExhaustedError, tf.errors.PermissionDeniedError, tf.errors.NotFoundError) as error:
            raise OSError(error.message) from None
        write_metadata(draft, result, fit, tuning)

    return publish(directory, write)
