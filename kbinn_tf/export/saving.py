"""A fit as the next version of a SavedModel."""

from pathlib import Path

import tensorflow as tf

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.export.metadata import write_metadata
from kbinn_tf.export.signatures import saved_module
from kbinn_tf.export.tuning import tuning_of
from kbinn_tf.export.unit import unit_of
from kbinn_tf.export.versions import publish


def export(result: Findings, fit: Fit, directory: Path) -> Path:
    """Returns the new version's path."""

    def write(draft: Path) -> None:
        tuning, unit = tuning_of(fit), unit_of(fit)
        module, signatures = saved_module(fit, tuning, unit)
        # Nothing is trained after loading, and the search for custom gradients is slow.
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        try:
            tf.saved_model.save(module, str(draft), signatures, options)
        except (tf.errors.ResourceExhaustedError, tf.errors.PermissionDeniedError, tf.errors.NotFoundError) as error:
            raise OSError(error.message) from None
        write_metadata(draft, result, fit, tuning, unit)

    return publish(directory, write)
