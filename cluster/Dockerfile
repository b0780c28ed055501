# One image for the scheduler, the workers and the nightly job, so that their versions agree.
#     docker build -f cluster/Dockerfile -t lshdask .
FROM python:3.13-slim

WORKDIR /app
COPY pyproject.toml README.md ./
COPY lshdask lshdask
RUN pip install --no-cache-dir '.[s3]' && rm -r lshdask

RUN useradd --create-home --uid 1000 lshdask && install -d -o lshdask /data
USER 1000
WORKDIR /data

# The kernels go to the user's cache. They are for this CPU; on another, the first run compiles its own.
RUN python -c "import lshdask, numpy; \
rows = numpy.random.default_rng(0).standard_normal((300, 64)).repeat(200, 0); \
index = lshdask.ingest(rows + 0.6 * numpy.random.default_rng(1).standard_normal(rows.shape)); \
index.score(angle=45); index.dedupe(angle=20); index.knn(); index.close()"

CMD ["lshdask", "--help"]
