"""The Tesela orchestrator. Its public surface is the `tesela` command."""
