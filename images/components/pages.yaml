name: pages
summary: For the portal's templates.
python:
  - Jinja2==3.1.6
  - MarkupSafe==3.0.4
