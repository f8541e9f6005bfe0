"""What the orchestrator may use of this package, beyond its public names. Not for users."""

from data2ld.cluster._settings import count_workers
