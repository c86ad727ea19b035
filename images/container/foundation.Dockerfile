# How every service runs, on a base that has Python 3.11 or newer as `python3`.
FROM ${parent}
RUN echo 'tesela:x:10001:10001::/srv/tesela/home:/usr/sbin/nologin' >>/etc/passwd \
 && echo 'tesela:x:10001:' >>/etc/group \
 && mkdir -p /srv/tesela/home && chown 10001:10001 /srv/tesela/home \
 && python3 -c 'import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path("stdlib"), quiet=2, workers=0)'
ENV PYTHONPATH=/opt/tesela/app:/opt/tesela/lib PYTHONSAFEPATH=1 PYTHONUNBUFFERED=1
WORKDIR /srv/tesela/home
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
  CMD ["python3", "-IS", "/opt/tesela/health.py"]
