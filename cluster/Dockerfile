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
CMD ["lshdask", "--help"]
