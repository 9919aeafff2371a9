"""The continuous-discrete extended Kalman filter and its likelihood."""
