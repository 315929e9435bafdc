"""Limits on what users may ask for. docs/formats.md lists them."""

MAX_TABLE_BYTES = 512 * 2**20
MAX_YAML_BYTES = 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 200_000  # with aliases expanded
MAX_COORDINATE = 1e12  # m; farther than this no coordinate is meant
MAX_PATH_SLOTS = 5_000_000  # epochs × most links in an epoch × most candidates on a link
MAX_ELEMENTS = 16_384  # in one array
MAX_VALUES_IN_STEP = 50_000_000  # beam weights and samples, over all anchors
MAX_STEPS = 1_000_000  # of a simulated route
MAX_RUNS = 100_000_000
MAX_CHANNEL_BYTES = 4 * 2**30  # of a file of responses or samples, as stored and unpacked
MAX_DELAY_CELLS = 2**18  # the band over the step that the subcarriers share
