"""An estimator as C source."""
