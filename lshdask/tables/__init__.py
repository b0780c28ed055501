"""What a worker builds for one shard: bit slices, or buckets with their counts matrices."""
