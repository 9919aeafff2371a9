"""The largest inputs accepted. Anything beyond them is refused before work starts."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_FILE_BYTES = 2**31  # of a data file, also once it is unpacked
MAX_STATES = 50
MAX_CHANNELS = 100  # outputs, and likewise inputs; also those of any other network, and its units
MAX_PARAMETERS = 200
MAX_WEIGHTS = 1_000  # of all of a system's curves and networks
MAX_ARGUMENTS = 20  # of a network with a fixed hidden layer, and likewise its outputs
MAX_RECORDS = 20_000
MAX_EVENTS = 100_000  # of a record, and likewise of a system
MAX_EVENTS_IN_A_FIT = 1_000_000  # a system's count once for each record
MAX_TRIGGERS = 20
MAX_UNKNOWNS = 100_000  # parameters and unknown starts, over all records
MAX_TABLE_POINTS = 10_000
MAX_CANDIDATES = 200  # terms in a search
MAX_TERM_LENGTH = 200  # characters
MAX_TERM_DEPTH = 20  # operations within one another
MAX_COVARIANCE_ENTRIES = 100_000_000  # rows × states² in one fit
MAX_MODEL_BYTES = 10_000_000  # of an SBML file, and of each of a PEtab problem's tables
MAX_FORMULA_DEPTH = 100  # XML elements, operations, or rules within one another
MAX_FORMULA_ARGUMENTS = 500  # of one operation
MAX_FORMULA_LENGTH = 10_000  # characters in a PEtab table's cell
MAX_FORMULA_PARTS = 100_000  # of a model's formulas, with its functions written out
