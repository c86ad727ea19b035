"""Services as processes of this user on this machine."""
