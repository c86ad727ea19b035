"""What services and the orchestrator agree on: names, messages, files and typed clients."""
