name: postgresql
summary: PostgreSQL's client.
extra: postgresql
python:
  - psycopg==3.3.10
  - psycopg-binary==3.3.10
