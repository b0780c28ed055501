"""The cost model: rough nanoseconds of one core for each step of the work.

These figures steer the choice of a method, its parameters and the size of a batch. Nothing reads
a clock, so the same input gives the same choices on every machine, and to change a figure is to
change results. They are for the machine that docs/performance.md describes.
`python -m jobs.benchmark costs` prints the main ones beside what it measures.

A name that ends in _RATE is of items a nanosecond. Below, `floats` is the length of a vector.
"""

# Runs and batches.
PAIR_LISTING = 200  # to find, send and sort a pair
PAIR_CREDITING = 70  # to weigh a neighbour and add it to the sums
LOADING_BYTE = 1.0  # to read a byte of a shard and prepare it
DEALING_BYTE = 6.0  # to read it, write it to a scratch file and remove that, with the disk's waits
BRIEF_EXACT_RUN = 3e8  # exact work that no plan could much improve on
LONG_SCAN = 3e10  # work for which it pays to try every shape of the vote
BRIEF_CROWD_SEARCH = 5e8  # a search for crowds that is not worth saving
SHARE_ROW = 600  # a share of a shard's own pairs takes at least this for each row, which has a sum
SHORTEST_BATCH = 2e7  # less, and scheduling a batch would be much of its time
USUAL_BATCH = 2e9  # so that an interruption loses little
RETURNED_BYTE = 1500  # of work for each byte of a shard's sums, so that the client keeps up
LONGEST_BATCH = 2e10  # however many sums it returns

# Distances, for all the pairs of a block.
BLOCK_PAIR = 0.3  # to compare a pair's rdist with the range
BLOCK_FLOAT_IN_BYTES = 1 / 280  # for each float of a pair, by products of byte codes
BLOCK_FLOAT_BY_MATMUL = 1 / 40
BLOCK_FLOAT_BY_TERMS = 1 / 20  # for the distances that are not a matrix product

# Distances, for one pair whose row must be fetched.
FETCH = 10
FETCH_BYTE_RATE = 32


def block_pair(floats: int, each_float: float) -> float:
    """One pair of a block, at one of the BLOCK_FLOAT costs."""
    return BLOCK_PAIR + floats * each_float


def single_pair(row_bytes: int) -> float:
    """One pair's rdist, from the float32 vectors."""
    return FETCH + row_bytes / FETCH_BYTE_RATE


# Projections of one vector.
DENSE_PRODUCT_RATE = 28
BYTE_PLANES_SPEEDUP = 10  # of a dense projection in bytes, over one in float32
ACHASH_ENTRY = 2.0  # for each entry of its one Hadamard transform
ACHASH_PLANE = 4.0
DHHASH_ENTRY = 3.5  # for each entry of its two transforms
SAMPLED_BIT = 1  # in place of a projection, for the paper's methods


def dense_projection(dimensions: int, planes: int) -> float:
    return dimensions * planes / DENSE_PRODUCT_RATE


def achash_projection(entries: int, planes: int) -> float:
    return ACHASH_ENTRY * entries + ACHASH_PLANE * planes


def dhhash_projection(entries: int) -> float:
    return DHHASH_ENTRY * entries


# The method `scan`.
SKETCH_PLANE = 2.0  # to slice a margin's bit, and see whether it is among the strongest
SKETCH_FLOAT = 3.0  # to code a float
VOTE_TILE = 15
VOTE_PLANE = 0.42  # for each plane read
VOTE_PLANES_CACHED = 6_000  # each so many planes drawn add 1 to that, as a tile outgrows L1
CANDIDATE = 6  # to list a marked row and fetch its code
SCAN_CANDIDATE = 9  # the same, with the rough rdist
SCAN_CODE_RATE = 22  # bytes of a code compared
COLD_CANDIDATE = 2.5  # times as much in tables, whose rows lie all over the memory
REPEAT_TEST = 20  # to list a marked row, and see whether its pair has met in an earlier table
ADDRESS_PLANE = 0.1  # to see whether a margin is the largest of its hash
ADDRESS_FLOAT = 1.5  # to code a float for the tables' planes
BUCKET_SORTING = 15  # to put a row in its bucket
VOTER_RANGE = 35  # to find the rows that a voter meets in one table, and to fetch its planes
SLICING_ROW = 25  # to fetch a row's bits
SLICING_PLANE = 0.035  # to turn one of them on its side


def sketch(planes: int, floats: int) -> float:
    """One vector's sketch, from its margins."""
    return SKETCH_PLANE * planes + SKETCH_FLOAT * floats


def addresses(planes: int, floats: int) -> float:
    """One vector's addresses in all tables, besides its projections on their planes."""
    return ADDRESS_PLANE * planes + ADDRESS_FLOAT * floats


def row_slicing(planes: int) -> float:
    """Putting one row's bits in a tile."""
    return SLICING_ROW + SLICING_PLANE * planes


def tile_vote(planes: int, read: int) -> float:
    """One query's vote on one tile."""
    return VOTE_TILE + read * (VOTE_PLANE + planes / VOTE_PLANES_CACHED)


def scan_candidate(floats: int) -> float:
    """Checking a row that passed the vote, by its code."""
    return SCAN_CANDIDATE + floats / SCAN_CODE_RATE


# The search for each row's k nearest.
NEAREST_QUERY = 1500  # to read and code a query, and keep its nearest on one shard
CENTROID = 0.2  # to compare a direction with a cell's centroid, besides the products
CENTROID_PRODUCT_RATE = 300


def centroid_comparison(floats: int) -> float:
    return CENTROID + floats / CENTROID_PRODUCT_RATE


def cell_search(cells: int, rows_compared: float, floats: int) -> float:
    """Routing one query among so many cells, and comparing it with rows of one shard."""
    return NEAREST_QUERY + (cells + rows_compared) * centroid_comparison(floats)


# The paper's methods, for one query.
ADDRESS_BIT = 1.2
ADDRESS = 12  # for each table
BUCKET_CODE_RATE = 32  # bytes of a code compared
UNCODED_CANDIDATE = 5  # to mark and list a row, before `single_pair`
MARKS_TILE = 20  # to clear and read the marks of a tile
SAMPLER_TABLE = 40
SAMPLER_LOOKUP = 9  # of a bucket's size, or an entry of a counts matrix
SAMPLER_BUCKET = 12  # that holds a sample
PROBE_TABLE = 200
PROBE_BIT = 50  # in each table, to work out its flip probabilities
PROBE_BUCKET = 70
SINGLE_BUCKET_TABLE = 500
SINGLE_BUCKET_CROWDING = 20  # the rows in a query's own bucket, over those in the mean bucket
PROBE_CROWDING = 8  # likewise, in the buckets that it probes
UNIFORM_QUERY = 50_000  # to seed a generator and call it from Python
UNIFORM_DRAW = 30


def bucket_candidate(floats: int) -> float:
    """Marking and checking a drawn row, by its code."""
    return CANDIDATE + floats / BUCKET_CODE_RATE


def hamming_sampling(tables: int, lookups: float, buckets: float) -> float:
    return SAMPLER_TABLE * tables + SAMPLER_LOOKUP * lookups + SAMPLER_BUCKET * buckets


def probing(tables: int, bits: int, buckets: int) -> float:
    return tables * (PROBE_TABLE + PROBE_BIT * bits) + PROBE_BUCKET * buckets


def single_bucket(rows: int, bits: int, each_pair: float) -> float:
    """Reading the query's own bucket in one table."""
    return SINGLE_BUCKET_TABLE + SINGLE_BUCKET_CROWDING * each_pair * rows / 2**bits


def uniform_sampling(drawn: int, each_pair: float) -> float:
    """Rows drawn at random miss the cache, which doubles the cost of a pair."""
    return UNIFORM_QUERY + drawn * (UNIFORM_DRAW + 2 * each_pair)
