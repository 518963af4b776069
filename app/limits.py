"""Bounds on what clients may ask of the server. docs/limits.md lists them for users."""

MAX_BODY_BYTES = 64 * 2**20  # Triton's own cap; it applies again after decompression
MAX_RANK = 32  # axes in a shape, and levels of nesting in JSON `data`
MAX_INPUT_ELEMENTS = 2**32  # a `shape_only` input costs no memory, so this can be generous
MAX_MESSAGE_BYTES = 256 * 2**20  # Triton takes gRPC's most, which is too much to hold by default
LARGEST_MESSAGE_BYTES = 2**31 - 1  # the most that gRPC can carry
MAX_OUTPUT_BYTES = 256 * 2**20
MAX_TENSORS = 10_000  # inputs, or outputs, in one request
MAX_QUOTE_SHAPES = 2_000
MAX_QUOTE_BYTES = 2**20
MAX_TASK_ROWS = 1_000
MAX_ID_LENGTH = 4096  # a waiting request keeps its id
MAX_SEQUENCE_ID_LENGTH = 128  # Triton's own
MAX_REPORTED_STEPS = 1_000  # in the reply parameter `steps`
MAX_STEPS_BYTES = 512 * 2**10
MAX_PENDING_REQUESTS = 50_000

# Parsed, a value takes up to 30 times the bytes that it was sent in.
MAX_JSON_VALUES = 2**23
MAX_JSON_CONTAINERS = 2**21
MAX_TYPED_STRINGS = 2**24  # in one gRPC input's `contents`

# Any more would take over a few milliseconds, so a worker process does it.
PARSED_AT_ONCE_BYTES = 128 * 2**10
STRINGS_CHECKED_AT_ONCE = 2**13

MAX_UPLOAD_BYTES = 512 * 2**20  # of all the bodies that are still arriving
MAX_ECHO_BYTES = 512 * 2**20  # of all the inputs that are kept for outputs to echo
MAX_UNSENT_BYTES = 256 * 2**20  # of all the replies that clients have yet to read, for each protocol
MAX_UNSENT_SMALL_BYTES = 64 * 2**20  # the same for small replies, which are counted separately
SMALL_REPLY_BYTES = 2**20
STALLED_AFTER_S = 1.0  # a client that reads nothing for this long loses its room, if another needs it
MAX_READ_AHEAD_BYTES = 64 * 2**20  # of all the pipelined requests that are read early, to see a hang-up
MAX_STREAMS = 1024
MAX_HEAD_BYTES = 64 * 2**10
MAX_PIPELINED = 10_000
TRANSFER_TIMEOUT_S = 30.0
# Far longer than clients keep idle connections, so they never send on one that we are closing.
IDLE_TIMEOUT_S = 3600.0
SLOWEST_BYTES_PER_S = 16 * 2**10
