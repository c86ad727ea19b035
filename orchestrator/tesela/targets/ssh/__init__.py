"""Services as systemd units on a host that SSH reaches."""
