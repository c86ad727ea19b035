"""Many connections, both ways, over one that a site dialled.

A WebSocket over mutual TLS proves both ends and passes proxies. SSH inside it is only the
multiplexer. Each stream is a service's own TLS, routed by the name in its ClientHello.
"""
