"""The jobs and workers that the tests run as processes of their own, against $REDIS_URL."""
