"""The largest inputs accepted. Anything beyond them is refused before work starts."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_STATES = 50
MAX_CHANNELS = 100  # outputs, and likewise inputs
MAX_PARAMETERS = 200
MAX_COVARIANCE_ENTRIES = 100_000_000  # rows × states² in one fit
