"""Put, get, delete and crash recovery on one site."""
