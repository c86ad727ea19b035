name: tunnel
summary: For the link and the relay.
python:
  - asyncssh==2.24.1
