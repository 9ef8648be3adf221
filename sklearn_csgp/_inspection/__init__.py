"""What the tools share: reading a fit through its public API, and distributions of its inputs."""
