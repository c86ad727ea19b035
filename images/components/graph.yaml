name: graph
summary: The embedded graph database.
extra: graph
python:
  - ladybug==0.22.0
