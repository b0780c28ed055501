"""A suite on `topics`, beside EVoC."""

import sys

from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table, duration, gigabytes, number
from jobs.benchmark.measure import compile_kernels, run, score

# It prints the seconds of the fit alone, after a first one that compiles, and its clusters.
_EVOC = """
import sys, time, evoc, numpy
vectors = numpy.load(sys.argv[1])
evoc.EVoC().fit_predict(vectors[:5000].copy())
started = time.perf_counter()
labels = evoc.EVoC().fit_predict(vectors)
print(time.perf_counter() - started, labels.max() + 1)
"""


def topics(setting: Setting) -> None:
    """The whole `topics` command, beside the fit of EVoC with its defaults."""
    table = Table("topics")
    for data in setting.each("sentences", "lines"):
        compile_kernels(data, command="topics")
        ours = score(data.path, *setting.flags, command="topics")
        theirs = run(sys.executable, "-c", _EVOC, data.path)
        seconds, clusters = map(float, theirs.out.split())
        for program, time, peak, found in (
            ("lshdask", ours.run.seconds, ours.run.peak, ours.facts["topic_count"]),
            ("EVoC", seconds, theirs.peak, clusters),
        ):
            figures = {"time": duration(time), "memory": gigabytes(peak), "topics": number(found)}
            table.add({"data": data.name, "program": program} | figures)
