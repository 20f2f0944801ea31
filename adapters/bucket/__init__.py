"""What the S3 and MinIO stores share."""
