# One component's Python packages, compiled here because a container's root is read-only.
FROM ${parent}
COPY tree/ /
RUN python3 -m compileall -q -j 0 /opt/tesela/lib
