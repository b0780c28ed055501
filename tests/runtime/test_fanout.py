from collections import Counter

from helpers import clustered

from lshdask.runtime import tasks
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.fanout import Backlog
from lshdask.runtime.joins import Batch


def triangle(shards):
    spans = ((s, later) for s in range(shards) for later in range(s, shards))
    return Backlog(Batch(0, s, range(n, n + 1), s == n, 1 - (s == n) / 2) for s, n in spans)


def test_a_worker_gets_its_share_of_the_shards_and_takes_queries_to_several():
    backlog = triangle(8)
    dealt = backlog.next_shards(Counter(), workers=2, building_work=1)
    assert dealt == [0, 2, 4, 6]
    assert backlog.next_shards(Counter(dealt), workers=2, building_work=1) == [1, 5]
    for expected in ([(0, 7), (2, 7), (4, 7)], [(6, 7)]):
        assert [(b.shard, b.queries.start) for b in backlog.take(dealt, 3.5)] == expected


def test_a_shard_is_built_again_only_where_that_pays():
    holders = Counter([0, 1])
    assert triangle(2).next_shards(holders, workers=2, building_work=0.5) == [0]
    assert triangle(2).next_shards(holders, workers=2, building_work=1.5) == []


def test_a_worker_starts_on_all_of_its_shards_before_any_batch(ingest, monkeypatch):
    vectors, started, submit = clustered(3200), [], Cluster.submit
    index = ingest(vectors, shard_size=100)
    monkeypatch.setattr(Cluster, "submit", lambda *a, **k: started.append(a[1]) or submit(*a, **k))
    index.neighbors(vectors[:3], k=2)
    assert started[: started.index(tasks.meet)].count(tasks.load) == 32
