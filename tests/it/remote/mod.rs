//! S3, NATS and PostgreSQL.
