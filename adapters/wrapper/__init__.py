"""What the boto3 and MinIO wrappers share."""
