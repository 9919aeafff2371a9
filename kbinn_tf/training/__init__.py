"""The KBINN's residuals and the optimisers that minimise them."""
