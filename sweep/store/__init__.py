"""Results on disk or in object storage: Parquet datasets and a manifest."""
