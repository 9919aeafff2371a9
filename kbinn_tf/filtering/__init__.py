"""The extended Kalman filter: integrators, predict, update, the scan over rows, and the smoother."""
